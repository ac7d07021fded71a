"""The Trio shell: listeners, dialling, TLS, and the read, commit, write loop."""
