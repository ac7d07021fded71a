"""Negotiating group membership with each side (RFC 9390 §4.2)."""
