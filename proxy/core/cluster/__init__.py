"""Several active instances, and what they tell each other. It is part of the core: no I/O."""
