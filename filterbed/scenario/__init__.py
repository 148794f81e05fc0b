"""Reads a scenario file, validates it and turns it into a plan. `prepare.prepare` is the entry point."""
