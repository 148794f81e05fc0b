"""Symbolic differentiation of the terms on a tape. The derivatives are appended to the same tape.

The derivative is zero at a discontinuity and one-sided at a kink. A distance of zero has a derivative of zero.
"""

from collections.abc import Sequence

from filterbed.inputs.expression import parse
from filterbed.inputs.tape import Tape, Term

# For each argument of an operation, the partial derivative. The arguments are a and b, and the result is r.
_PARTIALS = {
    "+": ["1", "1"],
    "-": ["1", "-1"],
    "negative": ["-1"],
    "*": ["b", "a"],
    "/": ["1 / b", "-r / b"],
    "^": ["where(b == 0, 0, b * a^(b - 1))", "where(r == 0, 0, r * log(a))"],
    "mod": ["1", "-floor(a / b)"],
    "wrap": ["1"],
    "abs": ["sign(a)"],
    "sqrt": ["0.5 / r"],
    "exp": ["r"],
    "log": ["1 / a"],
    "ln": ["1 / a"],
    "log10": ["1 / (a * log(10))"],
    "log2": ["1 / (a * log(2))"],
    "sin": ["cos(a)"],
    "cos": ["-sin(a)"],
    "tan": ["1 + r^2"],
    "asin": ["1 / sqrt(1 - a^2)"],
    "acos": ["-1 / sqrt(1 - a^2)"],
    "atan": ["1 / (1 + a^2)"],
    "sinh": ["cosh(a)"],
    "cosh": ["sinh(a)"],
    "tanh": ["1 - r^2"],
    "hypot": ["a / where(r == 0, 1, r)", "b / where(r == 0, 1, r)"],
    "atan2": ["b / where(a^2 + b^2 == 0, 1, a^2 + b^2)", "-a / where(a^2 + b^2 == 0, 1, a^2 + b^2)"],
    # Near zero the difference cancels, so a Taylor series is used.
    "sinc": ["where(abs(a) < 0.05, a * (a^2 * (1/30 - a^2 / 840) - 1/3), (cos(a) - r) / a)"],
}
_SINGULAR_AT_ZERO = ("sqrt", "^")
_SELECTIONS = ("where", "min", "max", "clip")  # their result is one of their arguments

Gradient = dict[str, int]  # by variable, the tape position of the derivative; absent if that is zero


def gradients(tape: Tape, results: Sequence[int], names: Sequence[str]) -> list[Gradient]:
    """The gradient of each result with respect to the variables in `names`."""
    known: dict[int, Gradient] = {}
    for position in tape.dependencies(results):
        term = tape.terms[position]
        argument_gradients = [known[argument] for argument in term.arguments]
        if term.operation == "name" and term.text in names:
            known[position] = {term.text: tape.number(1)}
        elif term.operation in _SELECTIONS:
            known[position] = _selection_gradient(tape, position, argument_gradients)
        elif term.operation in _PARTIALS:
            known[position] = _chain_rule(tape, position, argument_gradients)
        else:
            known[position] = {}
    return [known[result] for result in results]


def is_linear(tape: Tape, results: Sequence[int], names: Sequence[str]) -> bool:
    """Whether the form of the expressions shows that all results are affine in the variables in `names`."""
    varying: set[int] = set()
    for position in tape.dependencies(results):
        operation, arguments, text = tape.terms[position]
        varies = [argument in varying for argument in arguments]
        if any(varies) and not _preserves_linearity(operation, varies):
            return False
        if any(varies) or (operation == "name" and text in names):
            varying.add(position)
    return True


def _preserves_linearity(operation: str, varies: list[bool]) -> bool:
    if operation == "*":
        return not all(varies)
    if operation == "/":
        return not varies[1]
    if operation == "where":
        return not varies[0]
    return operation in ("+", "-", "negative")


def _chain_rule(tape: Tape, position: int, argument_gradients: list[Gradient]) -> Gradient:
    term = tape.terms[position]
    bindings = dict(zip("ab", term.arguments, strict=False)) | {"r": position}
    gradient: Gradient = {}
    for rule, inner in zip(_partials(tape, term), argument_gradients, strict=True):
        if not inner:
            continue
        outer = tape.include(parse(rule).tape, parse(rule).result, bindings)
        for name, slope in inner.items():
            part = _product(tape, outer, slope)
            if term.operation in _SINGULAR_AT_ZERO:  # as in sqrt(dx^2 + dy^2), where ∞ × 0 must be 0
                part = tape.apply("where", slope, part, tape.number(0))
            gradient[name] = tape.apply("+", gradient[name], part) if name in gradient else part
    return gradient


def _partials(tape: Tape, term: Term) -> list[str]:
    if term.operation == "^" and tape.value_of(term.arguments[1]) == 2:  # a cheaper rule for the most common power
        return ["2 * a", "0"]
    return _PARTIALS[term.operation]


def _product(tape: Tape, one: int, other: int) -> int:
    if tape.value_of(one) == 1:
        return other
    if tape.value_of(other) == 1:
        return one
    return tape.apply("*", one, other)


def _selection_gradient(tape: Tape, position: int, argument_gradients: list[Gradient]) -> Gradient:
    """Select the derivative of the branch taken. Multiplying by 0 or 1 would fail, since another branch may be NaN."""
    operation, arguments, _ = tape.terms[position]
    if operation == "where":
        conditions = [arguments[0]]
        branches = argument_gradients[1:]
    else:
        conditions = [tape.apply("==", position, argument) for argument in arguments[:-1]]
        branches = argument_gradients
    zero = tape.number(0)
    gradient = {}
    for name in dict.fromkeys(name for branch in branches for name in branch):
        gradient[name] = branches[-1].get(name, zero)
        for condition, branch in reversed(list(zip(conditions, branches, strict=False))):
            gradient[name] = tape.apply("where", condition, branch.get(name, zero), gradient[name])
    return gradient
