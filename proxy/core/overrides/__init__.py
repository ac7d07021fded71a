"""The operator's own layer over a Gx server's policy: caps and rules for one group."""
