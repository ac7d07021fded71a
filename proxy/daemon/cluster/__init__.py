"""Redis I/O between the instances of a cluster."""
