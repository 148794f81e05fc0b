"""A sensor node: its filter, its inbox and outbox, and its socket loops."""
