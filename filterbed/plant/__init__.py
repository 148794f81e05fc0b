"""The plant: the true state and every sensor's readings."""
