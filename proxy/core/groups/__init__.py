"""Group commands (RFC 9390 §4.4): fan-out, passing one on whole, and follow-ups."""
