"""Analyses that need extra runs: the cost of each fault, and the independence of trials."""
