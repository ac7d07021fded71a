"""Session state: who holds each session, in which groups, and what is owed to whom."""
