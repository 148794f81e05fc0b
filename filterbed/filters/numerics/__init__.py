"""The numerical routines and data structures that the built-in filters share."""
