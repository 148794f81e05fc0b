"""The ways to run a plan: as processes, inline, as a replay, or under Compose."""
