"""What a run or a study found: in words, in tables, in figures and as an HTML page."""
