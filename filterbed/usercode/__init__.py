"""The user's Python: which files it is made of, and copies of it that share nothing with each other."""
