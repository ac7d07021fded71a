"""Rules: which groups a session should be in, and who may command them. No I/O, no clock."""
