"""Peer connections: capabilities, the peer state machine and the watchdog."""
