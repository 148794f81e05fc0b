"""Checks that need the whole plan: likely mistakes, unused overrides, and trial calls of the model."""
