"""State in Redis or Valkey, shared by instances on several machines."""
