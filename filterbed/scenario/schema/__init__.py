"""The keys of a scenario file, as pydantic models, and the JSON Schema made from them."""
