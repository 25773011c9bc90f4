"""Stored results: their schema, the atomic store, queries and statistics."""
