"""The operator's side: the control socket, metrics and health."""
