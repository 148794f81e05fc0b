"""Run control: who has joined, when the run starts, and how it ends."""
