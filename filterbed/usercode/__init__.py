"""Finds, hashes and loads the user's Python code, in copies that are isolated from each other."""
