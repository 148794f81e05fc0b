"""Writing results: the run folder, its tables, and exports for other tools."""
