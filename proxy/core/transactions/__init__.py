"""Each request until it is answered, with one class for each kind."""
