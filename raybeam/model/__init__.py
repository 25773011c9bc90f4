"""The sensor network and what can be said of it without an algorithm."""
