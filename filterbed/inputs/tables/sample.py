"""The first lines of a text, from which its layout is sniffed."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from filterbed.diagnostics import Code, Diagnostic
from filterbed.inputs.tables import cells
from filterbed.inputs.tables.contents import WantedColumns

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}  # in order of preference
COMMENT = r"^(#|%(\s|%|$))"
NO_COMMENT = r"^#([A-Z/0]+[!?]?([,;\t|]|$)|N/A)"  # a spreadsheet's #VALUE! or #N/A
SPACE_WITHIN_A_DATE = r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)"

HEADER_WITHIN = 50  # lines
SAMPLE_LINES = 2 * HEADER_WITHIN


@dataclass
class TextLayout:
    delimiter: str
    names: list[str]  # one for each cell of a row; "" where the header gives none
    header_line: int | None  # counted from 1
    first_line: int  # of the rows
    header: list[str] = field(default_factory=list)  # its cells as written
    units: list[str] = field(default_factory=list)
    has_default_names: bool = False
    has_split_dates: bool = False  # between spaces, a date and its time of day stand under one name
    form: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def warn(self, code: Code, text: str) -> None:
        self.diagnostics.append(Diagnostic(code, text))


class SampleRow(NamedTuple):
    line: int
    cells: list[str]


class Sample(NamedTuple):
    path: Path
    lines: list[str]
    wanted_columns: WantedColumns
    delimiters: list[str]  # that it may have

    def line(self, number: int) -> str:
        return self.lines[number - 1]

    def rows(self, delimiter: str, first_line: int = 1) -> Iterator[SampleRow]:
        """Without empty lines and comments."""
        for number, line in enumerate(self.lines[first_line - 1 :], start=first_line):
            is_a_comment = re.match(COMMENT, line) and not re.match(NO_COMMENT, line)
            if line.strip(" ,;\t") and not is_a_comment:
                yield SampleRow(number, split(line, delimiter))

    def is_a_value(self, cell: str) -> bool:
        return cells.is_a_value(cell) or cell.lower() in map(str.lower, self.wanted_columns.codes)


def usual_width(rows: list[list[str]]) -> int:
    """Of two that are as common, the wider."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def separator_in_words(delimiter: str, width: int) -> list[str]:
    """As phrases for `Contents.form`."""
    return [f"separated by {SEPARATORS[delimiter]}"] if width > 1 else []


def split(line: str, delimiter: str) -> list[str]:
    """Empty if its quotation marks cannot be read."""
    if '"' not in line:
        if delimiter == " ":
            return line.split()
        return [cell.strip() for cell in line.split(delimiter)]
    if line.count('"') % 2:
        return []
    if delimiter == " ":
        line = line.strip()
    try:
        parsed = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in parsed]
