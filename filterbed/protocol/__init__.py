"""What travels between processes, and what the network does to it on the way."""
