"""Two ways in which an external filter can be wrong without any error. Each is watched in the first steps alone."""

import numpy as np

from filterbed.filters.external.client import Answer, Conversation
from filterbed.filters.external.language import Request
from filterbed.filters.external.process import Misbehaved
from filterbed.linalg import Array

STEPS_WATCHED = 10

_USUAL_DIGITS = 6  # of printf's %g and %f, and of C++ streams
_ENOUGH_NUMBERS = 8


def answers_otherwise(second: Conversation, request: Request, answer: Answer) -> bool:
    try:
        (own,) = second.ask([request])
    except Misbehaved:
        return True
    return repr(sorted(own.items())) != repr(sorted(answer.items()))  # by which NaN equals NaN


def look_rounded(numbers: Array) -> bool:
    """Whether there are enough that are not whole, and all of those end after six digits."""
    fractional = np.unique(numbers[np.isfinite(numbers) & (numbers != np.round(numbers))]).tolist()
    formats = (f".{_USUAL_DIGITS}g", f".{_USUAL_DIGITS}f", f".{_USUAL_DIGITS}e")
    is_short = [all(float(format(number, spec)) == number for number in fractional) for spec in formats]
    return len(fractional) >= _ENOUGH_NUMBERS and any(is_short)
