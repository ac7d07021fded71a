"""One profile for each application whose sessions the proxy tracks."""
