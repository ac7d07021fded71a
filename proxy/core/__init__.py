"""The protocol, with no I/O and no clock. `entrance.py` is the only way in."""
