"""The two promises of a release: its interface keeps working, and its stored state opens whole."""
