"""All I/O: the running process around the core."""
