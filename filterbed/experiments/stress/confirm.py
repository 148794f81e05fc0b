"""Tells a symptom from chance, on seeds that played no part in choosing the suspect.

It is a sign test, so it needs no law for the errors. Take a case that shows the symptom on at most half of all seeds.
It shows on n in a row with a probability of at most 2⁻ⁿ, and on n + 4 with a single miss, among the first n, with at
most n 2⁻ⁿ⁻⁵. Each further suspect needs a longer row, so that these add up to 0.76% over any number of suspects.
"""

import math
from collections.abc import Callable

ROW = 8  # for the first suspect
_MORE_AFTER_A_MISS = 4
_FIRST_LOOK = 2  # seeds, which are enough to dismiss most suspects

# From the numbers of fresh seeds, counted from 0, to whether the symptom shows on each.
Shows = Callable[[range], list[bool]]


def row_needed(suspect: int) -> int:
    """For the suspect of this number, counted from 1."""
    return ROW + 2 * math.ceil(math.log2(suspect))


def confirmation(shows: Shows, row: int) -> list[bool] | None:
    """The outcome on each seed that was tried; None if chance may explain them."""
    outcomes: list[bool] = []
    while (misses := outcomes.count(False)) <= 1:
        needed = row + misses * (_MORE_AFTER_A_MISS + 1)
        if len(outcomes) == needed:
            return outcomes
        stop = min(max(2 * len(outcomes), _FIRST_LOOK), needed)
        outcomes += shows(range(len(outcomes), stop))
    return None
