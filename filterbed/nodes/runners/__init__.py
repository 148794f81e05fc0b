"""Calling a node's filter, in Python or in another process, and checking what it returns."""
