"""Launching a run, controlling it, measuring it and keeping its results."""
