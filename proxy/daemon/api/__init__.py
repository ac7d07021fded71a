"""The HTTP API: the commands of the control socket, for an OSS."""
