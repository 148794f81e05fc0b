"""The scenario file: reading it, checking it, and the numeric model that every process works from."""
