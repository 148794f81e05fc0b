"""Arithmetic as a flat list of operations, in which each distinct part of several expressions stands once.

A term is known by its position on the tape, and comes after its arguments. All values are floats, or arrays of them;
a condition is 1 or 0.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from filterbed.linalg import wrap

CONSTANTS = {"pi": math.pi, "e": math.e}


class Operation(NamedTuple):
    function: Callable[..., Any]
    arguments: int


def _sinc(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.divide(np.sin(x), x))


def _condition(test: np.ufunc) -> Operation:
    return Operation(lambda *arguments: test(*arguments).astype(float), test.nin)


def _as_they_are(ufuncs: dict[str, np.ufunc]) -> dict[str, Operation]:
    return {name: Operation(ufunc, ufunc.nin) for name, ufunc in ufuncs.items()}


# What an expression may call by name.
FUNCTIONS = _as_they_are({
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "atan2": np.arctan2, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log,
    "ln": np.log, "log10": np.log10, "log2": np.log2, "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign,
    "floor": np.floor, "ceil": np.ceil, "round": np.rint, "min": np.minimum, "max": np.maximum, "mod": np.mod,
    "hypot": np.hypot,
}) | {
    "where": Operation(np.where, 3), "clip": Operation(np.clip, 3), "wrap": Operation(wrap, 1),
    "sinc": Operation(_sinc, 1),
}  # fmt: skip

_OPERATIONS = FUNCTIONS | _as_they_are({
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "negative": np.negative,
}) | {
    "<": _condition(np.less), "<=": _condition(np.less_equal), ">": _condition(np.greater),
    ">=": _condition(np.greater_equal), "==": _condition(np.equal), "!=": _condition(np.not_equal),
    "and": _condition(np.logical_and), "or": _condition(np.logical_or), "not": _condition(np.logical_not),
}  # fmt: skip


class Term(NamedTuple):
    operation: str  # or "number", or "name"
    arguments: tuple[int, ...] = ()
    text: str = ""  # of a number or a name


class Tape:
    def __init__(self) -> None:
        self.terms: list[Term] = []
        self._positions: dict[Term, int] = {}

    def number(self, value: float) -> int:
        return self._position_of(Term("number", text=repr(float(value))))

    def name(self, name: str) -> int:
        return self._position_of(Term("name", text=name))

    def apply(self, operation: str, *arguments: int) -> int:
        """An operation on numbers alone is worked out at once."""
        values = [self.value_of(argument) for argument in arguments]
        if None in values:
            return self._position_of(Term(operation, arguments))
        with np.errstate(all="ignore"):
            return self.number(_OPERATIONS[operation].function(*values))

    def value_of(self, position: int) -> float | None:
        """None unless the term is a number."""
        term = self.terms[position]
        if term.operation == "number":
            return float(term.text)
        return None

    def include(self, other: "Tape", result: int, meanings: Mapping[str, int]) -> int:
        """Copy a term of another tape, with these terms in the place of its names."""
        copies: dict[int, int] = {}
        for position in other.needed_for([result]):
            operation, arguments, text = term = other.terms[position]
            if operation == "name" and text in meanings:
                copies[position] = meanings[text]
            elif operation == "name" and text in CONSTANTS:
                copies[position] = self.number(CONSTANTS[text])
            elif arguments:
                copies[position] = self.apply(operation, *(copies[argument] for argument in arguments))
            else:
                copies[position] = self._position_of(term)
        return copies[result]

    def needed_for(self, results: Sequence[int]) -> list[int]:
        """In the order of the tape."""
        needed = set(results)
        for position in range(max(results, default=0), -1, -1):
            if position in needed:
                needed.update(self.terms[position].arguments)
        return sorted(needed)

    def names_in(self, results: Sequence[int]) -> set[str]:
        terms = (self.terms[position] for position in self.needed_for(results))
        return {term.text for term in terms if term.operation == "name"}

    def _position_of(self, term: Term) -> int:
        if term not in self._positions:
            self._positions[term] = len(self.terms)
            self.terms.append(term)
        return self._positions[term]


class Calculation:
    """Works out some terms of a tape, and only what those need."""

    def __init__(self, tape: Tape, results: Sequence[int]) -> None:
        needed = tape.needed_for(results)
        slot_of = {position: slot for slot, position in enumerate(needed)}
        terms = [tape.terms[position] for position in needed]
        self._numbers = [tape.value_of(position) for position in needed]
        self._names = [(slot, term.text) for slot, term in enumerate(terms) if term.operation == "name"]
        self._steps = [
            (slot, _OPERATIONS[term.operation].function, [slot_of[argument] for argument in term.arguments])
            for slot, term in enumerate(terms)
            if term.arguments
        ]
        self._results = [slot_of[position] for position in results]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """From the value of each name. A result is NaN or infinite where it has no value."""
        slots: list[Any] = list(self._numbers)
        for slot, name in self._names:
            slots[slot] = values[name]
        with np.errstate(all="ignore"):
            for slot, function, arguments in self._steps:
                slots[slot] = function(*[slots[argument] for argument in arguments])
        return [slots[slot] for slot in self._results]
