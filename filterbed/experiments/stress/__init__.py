"""`stress`: the search for the smallest fault that breaks a filter. `search` tells the whole story."""
