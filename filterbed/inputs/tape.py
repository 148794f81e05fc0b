"""Expressions as a flat list of operations (a tape), in which common subexpressions are shared.

A term is identified by its position on the tape, and comes after its arguments. All values are floats, or arrays of
them; a condition is 1 or 0.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from filterbed.linalg import wrap

CONSTANTS = {"pi": math.pi, "e": math.e}


class Operation(NamedTuple):
    """A numpy function and its number of arguments."""

    function: Callable[..., Any]
    arity: int


def _sinc(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.divide(np.sin(x), x))


def _condition(test: np.ufunc) -> Operation:
    return Operation(lambda *arguments: test(*arguments).astype(float), test.nin)


def _ufunc_operations(ufuncs: dict[str, np.ufunc]) -> dict[str, Operation]:
    return {name: Operation(ufunc, ufunc.nin) for name, ufunc in ufuncs.items()}


# What an expression may call by name.
FUNCTIONS = _ufunc_operations({
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "atan2": np.arctan2, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log,
    "ln": np.log, "log10": np.log10, "log2": np.log2, "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign,
    "floor": np.floor, "ceil": np.ceil, "round": np.rint, "min": np.minimum, "max": np.maximum, "mod": np.mod,
    "hypot": np.hypot,
}) | {
    "where": Operation(np.where, 3), "clip": Operation(np.clip, 3), "wrap": Operation(wrap, 1),
    "sinc": Operation(_sinc, 1),
}  # fmt: skip

_OPERATIONS = FUNCTIONS | _ufunc_operations({
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "negative": np.negative,
}) | {
    "<": _condition(np.less), "<=": _condition(np.less_equal), ">": _condition(np.greater),
    ">=": _condition(np.greater_equal), "==": _condition(np.equal), "!=": _condition(np.not_equal),
    "and": _condition(np.logical_and), "or": _condition(np.logical_or), "not": _condition(np.logical_not),
}  # fmt: skip


class Term(NamedTuple):
    """One entry of a tape: a number, a name, or an operation on the terms at the positions `arguments`."""

    operation: str  # or "number", or "name"
    arguments: tuple[int, ...] = ()
    text: str = ""  # of a number or a name


class Tape:
    """An append-only list of distinct terms. Each method that adds a term returns its position."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self._positions: dict[Term, int] = {}

    def number(self, value: float) -> int:
        return self._intern(Term("number", text=repr(float(value))))

    def name(self, name: str) -> int:
        return self._intern(Term("name", text=name))

    def apply(self, operation: str, *arguments: int) -> int:
        """Add an operation. If all its arguments are numbers, it is folded into a number."""
        values = [self.value_of(argument) for argument in arguments]
        if None in values:
            return self._intern(Term(operation, arguments))
        with np.errstate(all="ignore"):
            return self.number(_OPERATIONS[operation].function(*values))

    def value_of(self, position: int) -> float | None:
        """Return the term's value if it is a number, else None."""
        term = self.terms[position]
        if term.operation == "number":
            return float(term.text)
        return None

    def include(self, other: "Tape", result: int, bindings: Mapping[str, int]) -> int:
        """Copy the term `result` of another tape. `bindings` maps its names to terms of this tape."""
        copies: dict[int, int] = {}
        for position in other.dependencies([result]):
            operation, arguments, text = term = other.terms[position]
            if operation == "name" and text in bindings:
                copies[position] = bindings[text]
            elif operation == "name" and text in CONSTANTS:
                copies[position] = self.number(CONSTANTS[text])
            elif arguments:
                copies[position] = self.apply(operation, *(copies[argument] for argument in arguments))
            else:
                copies[position] = self._intern(term)
        return copies[result]

    def dependencies(self, results: Sequence[int]) -> list[int]:
        """Return the positions of the results and of all terms that they depend on, in ascending order."""
        needed = set(results)
        for position in range(max(results, default=0), -1, -1):
            if position in needed:
                needed.update(self.terms[position].arguments)
        return sorted(needed)

    def names_in(self, results: Sequence[int]) -> set[str]:
        terms = (self.terms[position] for position in self.dependencies(results))
        return {term.text for term in terms if term.operation == "name"}

    def _intern(self, term: Term) -> int:
        if term not in self._positions:
            self._positions[term] = len(self.terms)
            self.terms.append(term)
        return self._positions[term]


class Calculation:
    """Evaluates some terms of a tape, skipping all that they do not depend on."""

    def __init__(self, tape: Tape, results: Sequence[int]) -> None:
        needed = tape.dependencies(results)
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
        """Return the results, given a value for each name. An undefined result is NaN or infinite."""
        slots: list[Any] = list(self._numbers)
        for slot, name in self._names:
            slots[slot] = values[name]
        with np.errstate(all="ignore"):
            for slot, function, arguments in self._steps:
                slots[slot] = function(*[slots[argument] for argument in arguments])
        return [slots[slot] for slot in self._results]
