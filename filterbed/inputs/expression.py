"""Arithmetic in the step `k` and in other names, read through a whitelist. Nothing is ever passed to `eval`.

All arithmetic is in floating point, so the cost of an expression is bounded by its length.
"""

import ast
import functools
import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from filterbed.errors import nearest, suggest
from filterbed.inputs import limits
from filterbed.inputs.tape import CONSTANTS, FUNCTIONS, Calculation, Tape
from filterbed.linalg import Array

Entry = float | str  # of a matrix or a vector; a string is an expression that is not constant

BUILTIN_NAMES = frozenset({"k", *CONSTANTS})

_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "mod", ast.USub: "negative",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or", ast.Not: "not",
}  # fmt: skip
_TYPOGRAPHIC_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"π": "pi", "≤": "<=", "≥": ">=", "≠": "!="}
)
_PERCENTAGE = re.compile(r"^(.*\d)\s*%$")
# A percentage before the end, as in `10% + k` or `max(10%, k)`. Remainders such as `7 % 2` and `7 % -2` do not match.
_PERCENT_SIGN_WITHIN = re.compile(r"\d%\s*[-+]|\d\s*%\s*([-+]\s|[*/),])")
_PERCENTAGE_AFTER_A_SIGN = re.compile(r"[-+<>=].*\d\s*%$")  # as in `k + 10%`


class UnknownName(ValueError):
    """An expression uses a name that is not defined."""

    def __init__(self, name: str) -> None:
        super().__init__(f"uses the unknown name '{name}'; here an expression knows k, pi, e and the parameters")
        self.name = name

    def hint(self, known: Collection[str]) -> str:
        """Return a suggestion to append to the message, or "" unless the name looks like a typo of a known one."""
        if nearest(self.name, known):
            return f"; {suggest(self.name, known)}"
        return ""


def ascii_signs(text: str) -> str:
    """Replace the typographic signs in text pasted from a paper by ASCII."""
    return text.translate(_TYPOGRAPHIC_SIGNS).strip()


def composed(text: str) -> str:
    """Unicode's form NFC, in which names are kept: é is one character, even if it was typed as e and an accent.

    It is not for paths, which most file systems compare byte by byte.
    """
    return unicodedata.normalize("NFC", text)


def spelling(name: str) -> str:
    """Normalise a name as the parser does: Unicode variants are merged, and the keyword `lambda` becomes λ."""
    return re.sub(r"\blambda\b", "λ", unicodedata.normalize("NFKC", name))


def _as_python(line: str) -> str:
    source = _PERCENTAGE.sub(r"(\1)/100", line)
    source = re.sub(r"(?<![\w.])0+(?=\d)", "", source)  # leading zeros, which Python refuses
    return re.sub(r"\blambda\b", "λ", source).replace("^", "**")


def _has_misplaced_percent_sign(text: str, tree: ast.expr) -> bool:
    """Detect a % that would be misread: `10% + k` as 10 mod k, or `k + 10%` as (k + 10)/100."""
    if _PERCENT_SIGN_WITHIN.search(text):
        return True
    if not _PERCENTAGE.match(text) or not isinstance(tree, ast.BinOp):
        return False
    numerator = tree.left  # since `_as_python` has made it (numerator)/100
    if isinstance(numerator, ast.Compare | ast.BoolOp):
        return True
    return isinstance(numerator, ast.BinOp) and isinstance(numerator.op, ast.Add | ast.Sub)


class Expression:
    """An expression, compiled to the term `result` of `tape`. Invalid text raises ValueError with the cause."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ValueError(f"is longer than the {limits.EXPRESSION_LENGTH:,} characters of an expression")
        self._text = text
        self._line = " ".join(ascii_signs(composed(text)).split())
        self.tape = Tape()
        self.operations = 0
        source = _as_python(self._line)
        try:
            if "#" in source:  # Python would drop the rest as a comment
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval").body
            if _has_misplaced_percent_sign(self._line, tree):
                raise SyntaxError
            self.result = self._compile(tree)
        except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
            raise self._syntax_error() from None
        self.names = self.tape.names_in([self.result])

    def __call__(self, k: Array) -> Array:
        """Evaluate at the steps `k`. The result is NaN or infinite where the expression is undefined.

        Raises UnknownName if it uses any name but `k` and the constants.
        """
        if unknown := self.names - BUILTIN_NAMES:
            raise UnknownName(min(unknown))
        return np.broadcast_to(self.at({"k": k}), k.shape)

    def at(self, values: Mapping[str, Array | float]) -> Array | float:
        """Evaluate with the given value for each name."""
        result: Array | float = self._calculation({**CONSTANTS, **values})[0]
        return result

    @functools.cached_property
    def _calculation(self) -> Calculation:
        return Calculation(self.tape, [self.result])

    def _syntax_error(self) -> ValueError:
        hint = ""
        if re.fullmatch(r"\s*-?\d+,\d+\s*", self._text):
            hint = "; write a decimal point, not a comma"
        elif _PERCENT_SIGN_WITHIN.search(self._line) or _PERCENTAGE_AFTER_A_SIGN.search(self._line):
            hint = "; within an expression, write 10% as 0.1"
        elif self._text.count("(") > self._text.count(")"):
            hint = "; close each parenthesis, and put an expression that has a comma in quotes"
        elif re.search(r"(?<![<>=!])=(?!=)", self._text):
            hint = "; write only what is right of the =, or == to compare"
        elif re.search(r"[&|]", self._text):
            hint = "; join conditions with and, or and not"
        elif re.search(r"\d\s*[a-df-z(]", self._text):
            hint = "; write every product with *"
        return ValueError(f"is not a number or an expression: {self._text!r}{hint}")

    def _compile(self, node: ast.expr) -> int:
        """Add a syntax node to the tape, and return its position there."""
        self.operations += 1
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return self.tape.number(value)
            case ast.Name(id=name) if name.lower() in ("nan", "inf", "infinity"):
                raise ValueError(f"must be a finite number, not {name}")
            case ast.Name(id=name):
                return self.tape.name(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._compile(operand)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [operand])
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], [left, right])
            case ast.BoolOp(op=op, values=conditions):
                return self._reduce(_OPERATORS[type(op)], [self._compile(each) for each in conditions])
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _OPERATORS for op in ops):
                pairs = itertools.pairwise([self._compile(side) for side in (left, *others)])  # as in a < b < c
                tests = [self.tape.apply(_OPERATORS[type(op)], *pair) for op, pair in zip(ops, pairs, strict=True)]
                return self._reduce("and", tests)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    raise ValueError(f"uses the unknown function '{name}'; {suggest(name, FUNCTIONS)}")
                if name == "hypot" and len(arguments) > 2:
                    return self._reduce(name, [self._compile(each) for each in arguments])
                if len(arguments) != FUNCTIONS[name].arity:
                    raise ValueError(f"calls {name} with {len(arguments)} of {FUNCTIONS[name].arity} arguments")
                return self._call(name, arguments)
        raise self._syntax_error()

    def _call(self, operation: str, arguments: list[ast.expr]) -> int:
        return self.tape.apply(operation, *map(self._compile, arguments))

    def _reduce(self, operation: str, terms: list[int]) -> int:
        return functools.reduce(functools.partial(self.tape.apply, operation), terms)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    return Expression(text)


def names_in_entries(entries: Iterable[Entry | None]) -> set[str]:
    return {name for entry in entries if isinstance(entry, str) for name in parse(entry).names}
