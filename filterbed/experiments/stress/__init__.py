"""`stress`: the search for the smallest fault that breaks a filter. Start reading at `search`."""
