"""Comparisons, sweeps and reports."""
