"""The `dgproxy` command."""
