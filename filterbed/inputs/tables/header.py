"""Sniffs the first lines of a text: its separator, its header, and what else stands above its rows."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.errors import InputError, counted
from filterbed.inputs.tables.cells import as_a_number, is_a_number, is_a_value
from filterbed.inputs.tables.contents import NoHeader, Wish
from filterbed.inputs.tables.names import is_a_unit, names_a_counter, names_a_time

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}  # in order of preference
COMMENT = r"^(#|%(\s|%|$))"
NO_COMMENT = r"^#([A-Z/0]+[!?]?([,;\t|]|$)|N/A)"  # a spreadsheet's #VALUE! or #N/A

SPACE_WITHIN_A_DATE = r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d)"

_HEADER_WITHIN = 50  # lines
_LONGEST_HEADER = 100_000  # characters
_MOST_ROWS_OF_UNITS = 2
SAMPLE_LINES = 2 * _HEADER_WITHIN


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
    warnings: list[str] = field(default_factory=list)


class _Likeness(NamedTuple):
    """How much a line looks like the header. The fields count in this order."""

    has_numbers_below: bool  # a title may mention a column too
    wanted_columns: int
    has_a_real_delimiter: bool
    has_numbers_below_its_units: bool


class _Row(NamedTuple):
    line: int
    cells: list[str]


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
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


class Sniffer:
    def __init__(self, path: Path, lines: list[str], wish: Wish, delimiter: str | None = None) -> None:
        self._path = path
        self._lines = lines
        self._wish = wish
        self._delimiters = [delimiter] if delimiter else list(SEPARATORS)

    def layout(self, names: list[str] | None) -> TextLayout:
        """With `names`, any header is passed over."""
        if names:
            return self._under_names(names)
        if layout := self._under_a_header() or self._under_default_names():
            return layout
        cause = f"has no header with {self._wish.expected} in its first {_HEADER_WITHIN} lines"
        if self._wish.is_for_a_matrix:
            cause = "has no rows of numbers"
        elif self._without_a_header(lambda width: [""] * width):
            cause += "; if it has none, give its columns `names`"
        raise NoHeader(f"{self._path}:1: {cause}")

    def _rows(self, delimiter: str, first_line: int = 1) -> Iterator[_Row]:
        for number, line in enumerate(self._lines[first_line - 1 :], start=first_line):
            is_a_comment = re.match(COMMENT, line) and not re.match(NO_COMMENT, line)
            if line.strip(" ,;\t") and not is_a_comment:
                yield _Row(number, split(line, delimiter))

    # With a header

    def _under_a_header(self) -> TextLayout | None:
        candidates: dict[_Likeness, tuple[int, str]] = {}
        for number, line in enumerate(self._lines[:_HEADER_WITHIN], start=1):
            for delimiter in self._delimiters:
                if len(line) < _LONGEST_HEADER and (likeness := self._likeness(number, delimiter)):
                    candidates.setdefault(likeness, (number, delimiter))
        if not candidates:
            return None
        number, delimiter = candidates[max(candidates)]
        first_of_its_repeats = self._lines.index(self._lines[number - 1]) + 1
        layout = self._below_the_header(first_of_its_repeats, delimiter)
        self._doubt_a_header_of_numbers(layout)
        return layout

    def _likeness(self, number: int, delimiter: str) -> _Likeness | None:
        line = self._lines[number - 1]
        names = split(line, delimiter)
        wanted = sum(map(self._wish.wants, names))
        if not wanted:
            return None
        next_line = next((below for below in self._lines[number : number + 5] if below.strip(" ,;\t")), "")
        next_cells = split(next_line, delimiter)
        is_prose = delimiter == " " and bool(re.match(COMMENT, line)) and len(names) > len(next_cells) + 1
        rows = itertools.islice(self._rows(delimiter, number + 1), _MOST_ROWS_OF_UNITS + 1)
        return _Likeness(
            has_numbers_below=any(map(is_a_number, next_cells)) and not is_prose,
            wanted_columns=wanted,
            has_a_real_delimiter=delimiter != " " and delimiter in line.strip(),
            has_numbers_below_its_units=any(is_a_number(cell) for row in rows for cell in row.cells),
        )

    def _below_the_header(self, number: int, delimiter: str) -> TextLayout:
        header = split(self._lines[number - 1], delimiter)
        layout = TextLayout(delimiter, list(header), number, number + 1, header)
        layout.form = [f"separated by {SEPARATORS[delimiter]}"] * (len(header) > 1) + [f"header on line {number}"]
        if delimiter == " " and self._has_split_dates(header, number):
            layout.has_split_dates = True
            self._lines = [re.sub(SPACE_WITHIN_A_DATE, "T", line) for line in self._lines]
        rows = [row for row in self._rows(delimiter, number + 1) if row.cells != header]
        widths = Counter(len(row.cells) for row in rows)
        if header[0] in ("#", "%") and delimiter == " " and max(widths, default=0) < len(header):
            del layout.names[0]  # it is the sign of a comment, as numpy writes one, and names no column
        elif len(layout.names[0]) > 1:
            layout.names[0] = re.sub(r"^(#|%\s)\s*", "", layout.names[0])

        if len(rows) > 1 and self._is_aligned_behind_an_index(layout):
            is_named = len(rows[0].cells) == 1  # on a line of its own
            layout.names.insert(0, rows[0].cells[0] if is_named else "")
            layout.first_line = rows[is_named].line
            layout.form.append("the first value of each row taken for its index")
            return layout
        for row in rows[:_MOST_ROWS_OF_UNITS]:
            if not self._holds_units(row.cells, layout) or row is rows[-1]:
                break
            if len(row.cells) == len(layout.names):
                layout.units = layout.units or row.cells
            layout.first_line = row.line + 1
            layout.form.append(f"line {row.line} taken for units")
        self._name_further_cells(layout, [row.cells for row in rows if row.line >= layout.first_line])
        return layout

    def _has_split_dates(self, header: list[str], number: int) -> bool:
        rows = list(self._rows(" ", number + 1))
        if not rows or len(rows[-1].cells) <= len(header) - (header[0] in ("#", "%")):
            return False
        dates = len(re.findall(SPACE_WITHIN_A_DATE, self._lines[rows[-1].line - 1]))
        return dates >= max(1, sum(map(names_a_time, header)))

    def _holds_units(self, cells: list[str], layout: TextLayout) -> bool:
        """Never a row that could be read as one of values."""
        if not cells or any(map(is_a_number, cells)):
            return False
        wanted = [cell for name, cell in zip(layout.names, cells, strict=False) if self._wish.wants(name)]
        return any(map(is_a_unit, cells)) and not all(map(is_a_value, wanted))

    def _is_aligned_behind_an_index(self, layout: TextLayout) -> bool:
        """As pandas prints a DataFrame."""
        assert layout.header_line
        header, *below = filter(None, self._lines[layout.header_line - 1 :])
        is_aligned = all(len(line) == len(header) and not line.startswith(" ") for line in below)
        has_an_index = all(len(line.split()) in (1, len(layout.names) + 1) for line in below)
        return layout.delimiter == " " and header.startswith("  ") and is_aligned and has_an_index

    def _name_further_cells(self, layout: TextLayout, rows: list[list[str]]) -> None:
        """Rows may have more cells than the header: a row name in front, as R and pandas write, or values behind."""
        width = _usual_width(rows)
        further = width - len(layout.names)
        if further <= 0:
            return
        if further == 1 and all(row[-1] for row in rows if len(row) == width) and self._has_row_names(layout, rows):
            layout.names.insert(0, "")
            layout.units = ["", *layout.units] if layout.units else []
            layout.form.append("the first value of each row taken for its name")
        elif layout.delimiter == " ":
            layout.names += [""] * further
            layout.form.append(f"the last {counted(further, 'value')} of each row left out, having no name")

    def _has_row_names(self, layout: TextLayout, rows: list[list[str]]) -> bool:
        assert layout.header_line
        header = self._lines[layout.header_line - 1]
        lines = [self._lines[row.line - 1] for row in self._rows(layout.delimiter, layout.first_line)]
        are_quoted = all(line.startswith('"') for line in lines) and header.count('"') == 2 * len(layout.names)
        labels = [row[0] for row in rows if row]
        if are_quoted and len(set(labels)) == len(labels):
            return True
        if layout.delimiter == "," or names_a_counter(layout.names[0]):  # between commas, it is a decimal comma
            return False
        steps = np.diff([np.nan if (number := as_a_number(label)) is None else number for label in labels])
        count_up = labels[0] in ("0", "1") and bool((steps == 1).all())
        if count_up or layout.delimiter == " ":
            taken, other = "first for a row name, as R and pandas write one", "last"
            if not count_up:
                taken, other = "last for one with no name", "first, as a row name,"
            layout.warnings.append(
                f"{self._path.name} has one value more in a row than names in its header. It takes the {taken}; "
                f"if it is the {other} that has none, give all columns `names`"
            )
        return count_up

    def _doubt_a_header_of_numbers(self, layout: TextLayout) -> None:
        """Columns may be named by whole numbers, as nodes are, or by rising ones, such as depths."""
        names = list(filter(None, layout.names))
        if not all(map(is_a_number, names)):
            return
        numbers = np.array(list(map(as_a_number, names)))
        are_whole_and_distinct = not (numbers % 1).any() and len(set(numbers)) == len(numbers)
        way_out = "if it has no header, give its columns `names`"
        if not (are_whole_and_distinct or (np.diff(numbers) > 0).all()):
            raise InputError(f"{self._path}:{layout.header_line}: holds numbers, not the names of columns; {way_out}")
        layout.warnings.append(
            f"line {layout.header_line} of {self._path.name} is taken for the header, though it holds only numbers; "
            + way_out
        )

    # Without one

    def _under_names(self, names: list[str]) -> TextLayout:
        if layout := self._without_a_header(lambda width: names if width == len(names) else None):
            return layout
        cause = "has no rows of numbers"
        if other := self._without_a_header(lambda width: [""] * width):
            cause = f"has {counted(len(other.names), 'column')}, but `names` has {len(names)}"
        raise NoHeader(f"{self._path}:{other.first_line if other else 1}: {cause}")

    def _under_default_names(self) -> TextLayout | None:
        layout = self._without_a_header(self._wish.default_names)
        if layout is None:
            return None
        above = [row for row in self._rows(layout.delimiter) if row.line < layout.first_line]
        if self._wish.is_for_a_matrix:
            return self._with_any_header(layout, above)
        if len(layout.names) > 1:
            layout.has_default_names = True
            return None if above else layout  # a header that was not understood must not be passed over
        last_words = "".join(line.lstrip("#% ") for line in self._lines[: layout.first_line - 1][-1:])
        if re.fullmatch(r'"?[^\W\d][\w.]*( ?[(\[][nuµm]?s[)\]])?"?\s*', last_words):  # a name, unlike a title
            return self._below_the_header(layout.first_line - 1, layout.delimiter)
        return layout

    def _with_any_header(self, layout: TextLayout, above: list[_Row]) -> TextLayout:
        first = next(self._rows(layout.delimiter, layout.first_line))
        if first.cells[0] == "":  # the corner of a DataFrame
            return self._below_the_header(first.line, layout.delimiter)
        if above and len(layout.names) - len(above[-1].cells) in (0, 1):
            return self._below_the_header(above[-1].line, layout.delimiter)
        return layout

    def _without_a_header(self, names_for: Callable[[int], list[str] | None]) -> TextLayout | None:
        """A single column comes last, since a row with a comma in it may pass for one number."""
        single = None
        for delimiter in self._delimiters:
            rows = list(self._rows(delimiter))
            of_values = [row for row in rows if any(map(is_a_number, row.cells))]
            if not of_values and names_for(1) is None:  # such as the names of nodes
                of_values = rows
            width = _usual_width([row.cells for row in of_values])
            if width > 1 and of_values[0].cells[-1:] == [""] and names_for(width - 1):  # each row ends in a separator
                width -= not any(cell for row in of_values for cell in row.cells[width - 1 :])
            if not width or not (names := names_for(width)):
                continue
            first_line = _first_line_of_values(rows, of_values, width)
            form = [f"separated by {SEPARATORS[delimiter]}"] * (width > 1) + [f"rows from line {first_line}"]
            layout = TextLayout(delimiter, list(names), None, first_line, form=form)
            if width > 1:
                return layout
            single = single or layout
        return single


def _usual_width(rows: list[list[str]]) -> int:
    """Of two that are as common, the wider."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _first_line_of_values(rows: list[_Row], of_values: list[_Row], width: int) -> int:
    """A title or a header may have a number in it too, but it has words where the rows below have numbers."""
    numeric = [is_a_number(cell) for cell in of_values[-1].cells]
    for row in rows:
        has_words = any(
            is_numeric and not is_a_value(cell) for is_numeric, cell in zip(numeric, row.cells, strict=False)
        )
        if row.cells and not has_words and (len(row.cells) >= width or all(map(is_a_value, row.cells))):
            return row.line
    return of_values[0].line
