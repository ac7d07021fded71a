"""Faults under load: `python -m tests.chaos`, `tests.chaos.soak` and `tests.chaos.overload`."""
