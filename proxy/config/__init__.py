"""The configuration: its keys, and the reader that checks a file against them."""
