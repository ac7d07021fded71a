"""Diameter on the wire: framing, AVP scan and edit, and the dictionary."""
