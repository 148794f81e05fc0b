"""Columns of numbers from a recording or a trace, however a spreadsheet or a logger saved them.

Where a file could be read in two ways, it is refused with the line and the cause.
"""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from filterbed.errors import InputError, suggest
from filterbed.inputs import expression, limits
from filterbed.inputs.text import read_text
from filterbed.linalg import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 50  # lines
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?([,;\t|]|$)|N/A)")  # but not a spreadsheet's #VALUE! or #N/A
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def column_key(name: str) -> str:
    """Letter case, spaces, hyphens and underscores do not tell columns apart."""
    return re.sub(r"[\s_\"'#-]+", "", name).casefold()


class Table:
    """The header is the first line with a column for which `is_wanted` holds, given its `column_key`.

    A file of bare numbers, one to a line, is a table with one column named "".
    """

    def __init__(self, path: Path, is_wanted: Callable[[str], bool], expected: str) -> None:
        self._path = path
        lines = read_text(path, limits.TABLE_BYTES).rstrip().split("\n")
        start, self._delimiter, self.names = self._find_header(lines, is_wanted, expected)
        self._header_line = start
        self._rows = [
            (number, self._cells(number, line))
            for number, line in enumerate(lines[start:], start=start + 1)
            if line.strip(" ") and not _COMMENT.match(line)
        ]
        self._rows = [(number, cells) for number, cells in self._rows if cells != self.names]
        filled = [number for number, cells in self._rows if any(cells)]
        if not filled:
            raise InputError(f"{path}:{start}: has no rows below its header")
        self._gap = next((n for n in range(filled[0], filled[-1]) if not lines[n - 1].strip()), None)
        self._check_widths()
        self._decimal_marks: dict[str, int] = {}

    def has(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.names)

    def drop_empty_rows(self, readings: list[str]) -> None:
        """Rows of empty cells are padding, unless only readings could have filled them: then they are steps."""
        if len(self.names) == 1 and readings and self._gap:
            raise self._error(self._gap, "an empty line may be a step with no reading; write NaN or delete it")
        if not set(map(column_key, self.names)) <= set(map(column_key, readings)):
            self._rows = [(number, cells) for number, cells in self._rows if any(cells)]

    def column(self, name: str, missing_allowed: bool = True) -> Array:
        """The column's numbers, with NaN where a cell has none."""
        matches = [i for i, own in enumerate(self.names) if column_key(own) == column_key(name)]
        matches = [i for i in matches if self.names[i] == name] or matches
        if len(matches) != 1:
            cause = f"has {len(matches)} columns named" if matches else "has no column"
            advice = "" if matches else f"; {suggest(name, self.names)}"
            raise self._error(self._header_line, f"{cause} '{name}'{advice}")
        values = np.array([self._number(number, name, cells[matches[0]]) for number, cells in self._rows])
        if not missing_allowed:
            self.require(~np.isnan(values), f"the column '{name}' has no value")
        return values

    def require(self, holds: Array, cause: str) -> None:
        """Refuse the file at the first row where `holds` is false."""
        if not holds.all():
            raise self._error(self._rows[int(np.argmin(holds))][0], cause)

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._path}:{max(line, 1)}: {cause}")

    def _find_header(
        self, lines: list[str], is_wanted: Callable[[str], bool], expected: str
    ) -> tuple[int, str, list[str]]:
        best: tuple[tuple[bool, int, bool], int, str, list[str]] | None = None
        for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
            for delimiter in _DELIMITERS if len(line) < 100_000 else ():
                names = _split(line, delimiter) or []
                wanted = sum(is_wanted(column_key(name)) for name in names)
                # A title may mention a column; only a header has numbers right below it.
                below = next((text for text in lines[number : number + 5] if text.strip(" ,;\t")), "")
                numeric = any(_NUMBER.fullmatch(expression.plain(cell)) for cell in _split(below, delimiter) or [])
                score = (wanted > 0 and numeric, wanted, delimiter in line.strip() and delimiter != " ")
                if wanted and (best is None or score > best[0]):
                    best = (score, number, delimiter, names)
        if best:
            return best[1:]
        for number, line in enumerate(lines[:_HEADER_WITHIN]):
            if is_wanted("") and _NUMBER.fullmatch(line.strip()):
                return number, ";", [""]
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
        width = len(self.names)
        lengths = {len(cells) for _, cells in self._rows if any(cells)}
        for number, cells in self._rows:
            if self._delimiter == " " and any(cells) and (len(cells) < width or len(lengths) > 1):
                if len(cells) == width:
                    continue
                cause = f"has {len(cells)} values under {width} names; between spaces, write NaN for no value"
                raise self._error(number, cause)
            if self._delimiter != " " and any(cells[width:]):
                hint = "; decimal commas need semicolons between cells" if self._delimiter == "," else ""
                raise self._error(number, f"has {len(cells)} values under {width} names{hint}")
            if len(cells) == 1 < width and cells[0] and not _NUMBER.fullmatch(cells[0]):
                raise self._error(number, f"{cells[0][:40]!r} is not a row of the table; start a comment with #")
            cells.extend([""] * (width - len(cells)))

    def _number(self, line: int, name: str, cell: str) -> float:
        text = cell if cell.isascii() else expression.plain(cell)
        if text.lower() in _NO_VALUE:
            return math.nan
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        if not _NUMBER.fullmatch(text) or math.isinf(value := float(text.replace(",", "."))):
            raise self._error(line, f"{cell[:40]!r} in the column '{name}' is not a finite number")
        if self._delimiter == "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise self._error(line, f"{cell!r} may have a decimal comma or a thousands separator; use a point")
        for mark in ".,":
            if mark in text:
                self._decimal_marks.setdefault(mark, line)
        if len(self._decimal_marks) == 2:
            point, comma = self._decimal_marks["."], self._decimal_marks[","]
            cause = f"mixes decimal points (line {point}) and commas (line {comma}); remove thousands separators"
            raise self._error(max(point, comma), cause)
        return value


def _split(line: str, delimiter: str) -> list[str] | None:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        line = line.strip() if delimiter == " " else line
        if line.count('"') % 2:
            return None
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return None
