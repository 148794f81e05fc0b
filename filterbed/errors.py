"""The two ways a command fails: bad input (exit code 2) and a run that broke (exit code 3)."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Input was refused before anything started. The message has one line for each mistake."""


class RunError(RuntimeError):
    """A run started and did not finish. `result` holds what was logged until then, if anything was."""

    result: Any = None


class Diverged(RunError):
    """A filter or the plant produced a number that is not finite."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if near:
        return f"did you mean '{by_lower_case[near[0]]}'?"
    known = list(by_lower_case.values())
    return f"choose from {brief(known, 20)}" if known else "none is expected here"


def brief(names: Iterable[str], most: int = 5) -> str:
    """A comma-separated list, cut short after `most` entries."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
