"""Parsers for user input: text, YAML, tables, values and expressions. `limits` bounds the size of each."""
