"""Session state, and the only code that writes it."""
