"""The simulated links: what becomes of each packet, in each trial."""
