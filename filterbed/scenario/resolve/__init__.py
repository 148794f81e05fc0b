"""Turns the keys of a scenario into the records of a plan. `plan.resolve` calls the other modules, one per part.

Invalid input does not raise here. It is recorded with `Document.add_problem`, which docstrings call reporting a
problem, and the function returns None or an empty value. A `cause` or a `why_...` result continues a sentence that
starts with the key, such as "has 2 columns, but the plant has 3 states".
"""
