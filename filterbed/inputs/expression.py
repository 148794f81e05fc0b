"""Arithmetic in the step `k`, read through a whitelist. Nothing is ever passed to `eval`.

All arithmetic is in floating point, so the cost of an expression is bounded by its length.
"""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from filterbed.errors import suggest
from filterbed.inputs import limits
from filterbed.linalg import Array

Entry = float | str  # of a matrix or a vector; text is an expression that varies with k

_Term = Callable[[Array], Any]  # from the steps to its values

_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, np.ufunc] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "atan2": np.arctan2, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "exp": np.exp, "log": np.log,
    "ln": np.log, "log10": np.log10, "log2": np.log2, "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign,
    "floor": np.floor, "ceil": np.ceil, "round": np.rint, "min": np.minimum, "max": np.maximum, "mod": np.mod,
}  # fmt: skip
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | dict.fromkeys("\u00a0\u2009\u202f", " ") | {"π": "pi"}
)


def plain(text: str) -> str:
    """Text pasted from a paper, with its typographic signs in ASCII."""
    return text.translate(_PASTED).strip()


def _as_python(text: str) -> str:
    source = " ".join(plain(text).split())
    source = re.sub(r"^(.*\d)\s*%$", r"(\1)/100", source)  # a percentage
    source = re.sub(r"(?<![\w.])0+(?=\d)", "", source)  # leading zeros, which Python refuses
    return source.replace("^", "**")


class Expression:
    """Raises ValueError, with the cause, for text that is not such an expression."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ValueError(f"is longer than the {limits.EXPRESSION_LENGTH} characters of an expression")
        self._text = text
        self.varies = False
        self.operations = 0
        source = _as_python(text)
        try:
            if "#" in source:  # Python would drop the rest as a comment
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                self._term = self._compile(ast.parse(source, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
            raise self._unreadable() from None

    def __call__(self, k: Array) -> Array:
        """Its values at the steps `k`; NaN or infinity where it has none."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._term(k), k.shape)

    def _unreadable(self) -> ValueError:
        hint = ""
        if re.fullmatch(r"\s*-?\d+,\d+\s*", self._text):
            hint = "; write a decimal point, not a comma"
        elif re.search(r"\d\s*[a-df-z(]", self._text):
            hint = "; write every product with *"
        return ValueError(f"is not a number or an expression in k: {self._text!r}{hint}")

    def _compile(self, node: ast.expr) -> _Term:
        self.operations += 1
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                number = float(value)
                return lambda k: number
            case ast.Name(id="k"):
                self.varies = True
                return lambda k: k
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda k: _CONSTANTS[name]
            case ast.Name(id=name) if name.lower() in ("nan", "inf", "infinity"):
                raise ValueError(f"must be a finite number, not {name}")
            case ast.Name(id=name):
                raise ValueError(f"uses the unknown name '{name}'; an expression knows k, pi and e")
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [operand])
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [left, right])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise ValueError(f"uses the unknown function '{name}'; {suggest(name, _FUNCTIONS)}")
                if len(arguments) != _FUNCTIONS[name].nin:
                    raise ValueError(f"calls {name} with {len(arguments)} of {_FUNCTIONS[name].nin} arguments")
                return self._call(_FUNCTIONS[name], arguments)
        raise self._unreadable()

    def _call(self, function: np.ufunc, arguments: list[ast.expr]) -> _Term:
        terms = [self._compile(argument) for argument in arguments]
        return lambda k: function(*[term(k) for term in terms])


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    return Expression(text)
