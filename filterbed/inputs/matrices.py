"""Matrices and vectors, read the way people write them: as lists, as a diagonal, or as MATLAB does."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from filterbed.inputs.expression import Entry, ascii_signs
from filterbed.inputs.scalars import entry, number

_NUMBERS_WITH_SPACES = re.compile(r"[-+.\de]+( +[-+.\de]*\d)+")
_ROW_END = re.compile(r"[;\n]|\]\s*,?\s*\[")
_SPACES_AROUND_OPERATOR = re.compile(r" ?([*/^]|[<>]=?|[=!]=) ?| ([-+]) ")

EntryParser = Callable[[Any], Entry]


class Shape(NamedTuple):
    rows: int
    columns: int


@dataclass(frozen=True)
class MatrixText:
    """A matrix as written. The size of a multiple of the identity is left to its context."""

    form: Literal["rows", "diagonal", "identity"]
    rows: list[list[Entry]]  # a diagonal is one row; a multiple of the identity is one entry

    @property
    def shape(self) -> Shape | None:
        width = len(self.rows[0])
        if self.form == "rows":
            return Shape(len(self.rows), width)
        if self.form == "diagonal":
            return Shape(width, width)
        return None

    def expand(self, size: int) -> list[list[Entry]]:
        """Return all entries, as [row][column]. `size` is used only for a multiple of the identity."""
        if self.form == "rows":
            return self.rows
        diagonal = self.rows[0]
        if self.form == "identity":
            diagonal = diagonal * size
        rows: list[list[Entry]] = [[0.0] * len(diagonal) for _ in diagonal]
        for i, item in enumerate(diagonal):
            rows[i][i] = item
        return rows


def matrix(value: Any, read: EntryParser = entry) -> MatrixText:
    """Parse a matrix, using `read` for each entry. A scalar means a multiple of the identity."""
    if isinstance(value, dict):
        if list(value) != ["diag"]:
            raise ValueError("must be a list of rows, {diag: [...]}, {file: ...} or a number")
        return MatrixText("diagonal", [vector(value["diag"], read)])
    if _is_in_brackets(value):
        return MatrixText("rows", _rows(value, read))
    return MatrixText("identity", [[read(value)]])


def vector(value: Any, read: EntryParser = entry) -> list[Entry]:
    """Parse a row, a column or a scalar as a vector, using `read` for each entry."""
    if not _is_in_brackets(value):
        return [read(value)]
    rows = _rows(value, read)
    if len(rows) > 1 and len(rows[0]) > 1:
        raise ValueError(f"must be a vector, not a {len(rows)} by {len(rows[0])} matrix")
    return [item for row in rows for item in row]


def numbers(value: Any) -> list[float]:
    """Parse a vector that does not depend on the step."""
    return [number(item) for item in vector(value)]


def _is_in_brackets(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, str) and value.lstrip().startswith("["))


def _rows(value: Any, read: EntryParser) -> list[list[Entry]]:
    written = _split_into_rows(value)
    if not all(isinstance(row, list) for row in written):
        raise ValueError("mixes rows with single entries; put each row in brackets")
    written = [_rejoin_calls(row) for row in written]
    if not written or not written[0]:
        raise ValueError("is empty")
    width = len(written[0])
    rows = []
    for i, row in enumerate(written, start=1):
        if len(row) != width:
            raise ValueError(f"has {width} entries in row 1 but {len(row)} in row {i}")
        try:
            rows.append([read(int(item) if isinstance(item, bool) else item) for item in row])
        except ValueError as error:
            error.args = (f"has an entry in row {i} that {error}",)
            raise
    return rows


def _rejoin_calls(row: list[Any]) -> list[Any]:
    """Rejoin function calls: YAML splits an unquoted [atan2(y, x)] at the comma."""
    entries: list[Any] = []
    unclosed = 0
    for item in row:
        if unclosed > 0:
            entries[-1] += f", {item}"
        else:
            entries.append(item)
        if isinstance(item, str):
            unclosed = max(0, unclosed + item.count("(") - item.count(")"))
    return entries


def _split_into_rows(value: str | list[Any]) -> list[Any]:
    if isinstance(value, str):
        return _matlab_rows(value)
    if any(isinstance(item, list | dict) for item in value):
        return value
    texts = [item for item in value if isinstance(item, str)]
    if any(";" in text or _NUMBERS_WITH_SPACES.fullmatch(text) for text in texts):
        # A MATLAB matrix that was not put in quotes, so YAML has cut it at its commas.
        return _matlab_rows("[" + ",".join(map(str, value)) + "]")
    return [value]  # a flat list is one row


def _matlab_rows(text: str) -> list[list[str]]:
    inside = ascii_signs(text).removeprefix("[").removesuffix("]")
    inside = inside.strip().removeprefix("[").removesuffix("]")  # the rows may have brackets of their own
    return [_matlab_row(line) for line in _ROW_END.split(inside) if line.strip()]


def _matlab_row(text: str) -> list[str]:
    """Split at commas, and at spaces except around an operator: `1 -2` is two entries, `1 - 2` is one."""
    single_spaced = " ".join(text.split())
    entries = [""]
    depth = 0  # of parentheses
    for character in _SPACES_AROUND_OPERATOR.sub(r"\1\2", single_spaced):
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if depth == 0 and character in ", ":
            entries.append("")
        else:
            entries[-1] += character
    return [item for item in entries if item]
