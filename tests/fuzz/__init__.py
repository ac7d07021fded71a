"""Fuzzing with atheris: `python -m tests.fuzz`. Inputs that once failed are kept in findings/."""
