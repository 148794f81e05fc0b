"""Columns of numbers from a recording or a trace, however a spreadsheet or a logger saved them.

Where a file could be read in two ways, it is refused with the line and the cause.
"""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.errors import InputError, suggest
from filterbed.inputs import expression, limits
from filterbed.inputs.text import read_text
from filterbed.linalg import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 50  # lines
_LONGEST_HEADER = 100_000  # characters
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?([,;\t|]|$)|N/A)")  # but not a spreadsheet's #VALUE! or #N/A
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def column_key(name: str) -> str:
    """Letter case, spaces, hyphens and underscores do not tell columns apart."""
    return re.sub(r"[\s_\"'#-]+", "", name).casefold()


class _Header(NamedTuple):
    line: int  # counted from 1; for a file of bare numbers, the line before the first
    delimiter: str
    names: list[str]


class _Likeness(NamedTuple):
    """How much a line looks like the header. The fields count in this order."""

    has_numbers_below: bool  # a title may mention a column too
    wanted_columns: int
    has_a_real_delimiter: bool


class _Line(NamedTuple):
    number: int
    cells: list[str]


class Table:
    """The header is the first line with a column for which `is_wanted` holds, given its `column_key`.

    A file of bare numbers, one to a line, is a table with one column named "".
    """

    def __init__(self, path: Path, is_wanted: Callable[[str], bool], expected: str) -> None:
        self._path = path
        lines = read_text(path, limits.TABLE_BYTES).rstrip().split("\n")
        self._header_line, self._delimiter, self.names = self._find_header(lines, is_wanted, expected)
        rows = [
            _Line(number, self._cells(number, line))
            for number, line in enumerate(lines[self._header_line :], start=self._header_line + 1)
            if line.strip(" ") and not _COMMENT.match(line)
        ]
        self._rows = [row for row in rows if row.cells != self.names]  # files that were joined repeat their header
        filled = [row.number for row in self._rows if any(row.cells)]
        if not filled:
            raise InputError(f"{path}:{self._header_line}: has no rows below its header")
        empty_lines = (number for number in range(filled[0], filled[-1]) if not lines[number - 1].strip())
        self._first_gap = next(empty_lines, None)
        self._check_widths()
        self._decimal_marks: dict[str, int] = {}  # the first line on which each was met

    def has(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.names)

    def drop_empty_rows(self, readings: list[str]) -> None:
        """Rows of empty cells are padding, unless only readings could have filled them: then they are steps."""
        if len(self.names) == 1 and readings and self._first_gap:
            raise self._error(self._first_gap, "an empty line may be a step with no reading; write NaN or delete it")
        other_columns = set(map(column_key, self.names)) - set(map(column_key, readings))
        if other_columns:
            self._rows = [row for row in self._rows if any(row.cells)]

    def drop_empty_rows_at_the_end(self) -> None:
        while not any(self._rows[-1].cells):
            self._rows.pop()

    def column(self, name: str, missing_allowed: bool = True) -> Array:
        """The column's numbers, with NaN where a cell has none."""
        position = self._position_of(name)
        values = np.array([self._number(row.number, name, row.cells[position]) for row in self._rows])
        if not missing_allowed:
            self.require(~np.isnan(values), f"the column '{name}' has no value")
        return values

    def words(self, name: str) -> list[str]:
        position = self._position_of(name)
        return [row.cells[position] for row in self._rows]

    def require(self, holds: Array, cause: str) -> None:
        """Refuse the file at the first row where `holds` is false."""
        if not holds.all():
            raise self._error(self._rows[int(np.argmin(holds))].number, cause)

    def _position_of(self, name: str) -> int:
        alike = [i for i, own in enumerate(self.names) if column_key(own) == column_key(name)]
        exact = [i for i in alike if self.names[i] == name]
        matches = exact or alike
        if not matches:
            raise self._error(self._header_line, f"has no column '{name}'; {suggest(name, self.names)}")
        if len(matches) > 1:
            raise self._error(self._header_line, f"has {len(matches)} columns named '{name}'")
        return matches[0]

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}:{max(line, 1)}: {cause}")

    def _find_header(self, lines: list[str], is_wanted: Callable[[str], bool], expected: str) -> _Header:
        candidates: dict[_Likeness, _Header] = {}
        for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
            if len(line) >= _LONGEST_HEADER:
                continue
            for delimiter in _DELIMITERS:
                names = _split(line, delimiter) or []
                wanted = sum(is_wanted(column_key(name)) for name in names)
                if wanted:
                    likeness = _Likeness(
                        has_numbers_below=_starts_with_numbers(lines[number : number + 5], delimiter),
                        wanted_columns=wanted,
                        has_a_real_delimiter=delimiter != " " and delimiter in line.strip(),
                    )
                    candidates.setdefault(likeness, _Header(number, delimiter, names))
        if candidates:
            return candidates[max(candidates)]
        for lines_before, line in enumerate(lines[:_HEADER_WITHIN]):
            if is_wanted("") and _NUMBER.fullmatch(line.strip()):
                return _Header(lines_before, ";", [""])
        raise self._error(1, f"has no header with {expected} in its first {_HEADER_WITHIN} lines")

    def _cells(self, number: int, line: str) -> list[str]:
        cells = _split(line, self._delimiter)
        if cells is None:
            raise self._error(number, "has a quotation mark that is not closed, or an overlong cell")
        if self._delimiter == " " and len(cells) < len(self.names) and line.count(" ") == len(self.names) - 1:
            return line.split(" ")  # single spaces, with empty cells between them
        if self._delimiter == " " and not cells:
            return [""] * len(self.names)
        return cells

    def _check_widths(self) -> None:
        """And pad the rows that are short."""
        width = len(self.names)
        is_ragged = len({len(row.cells) for row in self._rows if any(row.cells)}) > 1
        for number, cells in self._rows:
            if self._delimiter == " " and any(cells) and (len(cells) < width or is_ragged):
                if len(cells) == width:  # it is another row that is wrong
                    continue
                cause = f"has {len(cells)} values under {width} names; between spaces, write NaN for no value"
                raise self._error(number, cause)
            if self._delimiter != " " and any(cells[width:]):
                hint = "; decimal commas need semicolons between cells" if self._delimiter == "," else ""
                raise self._error(number, f"has {len(cells)} values under {width} names{hint}")
            if len(cells) == 1 and width > 1 and cells[0] and not _NUMBER.fullmatch(cells[0]):
                raise self._error(number, f"{cells[0][:40]!r} is not a row of the table; start a comment with #")
            cells.extend([""] * (width - len(cells)))

    def _number(self, line: int, name: str, cell: str) -> float:
        text = cell if cell.isascii() else expression.plain(cell)
        if text.lower() in _NO_VALUE:
            return math.nan
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.inf
        if math.isinf(value):
            raise self._error(line, f"{cell[:40]!r} in the column '{name}' is not a finite number")
        if self._delimiter == "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise self._error(line, f"{cell!r} may have a decimal comma or a thousands separator; use a point")
        for mark in ".,":
            if mark in text:
                self._decimal_marks.setdefault(mark, line)
        if len(self._decimal_marks) == 2:
            point = self._decimal_marks["."]
            comma = self._decimal_marks[","]
            cause = f"mixes decimal points (line {point}) and commas (line {comma}); remove thousands separators"
            raise self._error(max(point, comma), cause)
        return value


def _starts_with_numbers(lines: list[str], delimiter: str) -> bool:
    first_filled = next((line for line in lines if line.strip(" ,;\t")), "")
    cells = _split(first_filled, delimiter) or []
    return any(_NUMBER.fullmatch(expression.plain(cell)) for cell in cells)


def _split(line: str, delimiter: str) -> list[str] | None:
    """None if its quotation marks cannot be read."""
    if '"' not in line:
        if delimiter == " ":
            return line.split()
        return [cell.strip() for cell in line.split(delimiter)]
    if line.count('"') % 2:
        return None
    if delimiter == " ":
        line = line.strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None
    return [cell.strip() for cell in cells]
