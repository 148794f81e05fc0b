"""A sensor node: its filter, its two ends of the network, and its socket loops."""
