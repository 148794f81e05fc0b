"""The arithmetic that the built-in filters share."""
