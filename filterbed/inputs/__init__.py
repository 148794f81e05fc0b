"""Reading what the user wrote: text, YAML, tables, values and expressions, each within its limits."""
