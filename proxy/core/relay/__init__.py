"""Requests on their way: routing, pending transactions, overload and topology hiding."""
