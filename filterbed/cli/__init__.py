"""The commands, and what they show in a terminal."""

from filterbed.cli.app import main

__all__ = ["main"]
