"""dgproxy. Every module of this package is internal: see the docs for what is stable."""
