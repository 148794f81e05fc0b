"""Finds the separator of a text, and the line that is its header, or else the line at which its rows begin."""

import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from filterbed.errors import counted
from filterbed.inputs.tables.cells import is_a_number
from filterbed.inputs.tables.contents import NoHeader
from filterbed.inputs.tables.header import MOST_ROWS_OF_UNITS, check_numeric_header, layout_below, names_in
from filterbed.inputs.tables.sample import (
    COMMENT,
    HEADER_WITHIN,
    Sample,
    SampleRow,
    TextLayout,
    separator_in_words,
    split,
    usual_width,
)

_LONGEST_HEADER = 100_000  # characters
_A_NAME_AND_NO_TITLE = re.compile(r'"?[^\W\d][\w.]*( ?[(\[][nuµm]?s[)\]])?"?\s*')
_UNIT_BEHIND_A_NAME = re.compile(r"\s*[(\[].*")


class _Likeness(NamedTuple):
    """How much a line looks like the header. The fields count in this order."""

    has_numbers_below: bool  # a title may mention a column too
    wanted_columns: int
    has_a_real_delimiter: bool
    has_numbers_below_its_units: bool


def sniff(sample: Sample, names: list[str] | None) -> TextLayout:
    """With `names`, any header is passed over."""
    if names:
        return _under_names(sample, names)
    if layout := _under_a_header(sample) or _under_default_names(sample):
        return layout
    if sample.wanted_columns.is_for_a_matrix:
        raise NoHeader(f"{sample.path}:1: has no rows of numbers")
    cause = f"has no header with {sample.wanted_columns.expected} in its first {HEADER_WITHIN} lines"
    raise NoHeader(f"{sample.path}:1: {cause}{_hint(sample)}")


def _hint(sample: Sample) -> str:
    rows = _without_a_header(sample, _no_names)
    if rows is None:
        return ""
    for number, delimiter in itertools.product(range(rows.first_line - 1, 0, -1), (rows.delimiter, " ")):
        for name in names_in(sample, number, delimiter):
            if sample.wanted_columns.wants(_UNIT_BEHIND_A_NAME.sub("", name)):
                return f"; did you mean '{name}'?"
    return "; if it has none, give its columns `names`"


def _no_names(width: int) -> list[str]:
    return [""] * width


# With a header


def _under_a_header(sample: Sample) -> TextLayout | None:
    candidates: dict[_Likeness, tuple[int, str]] = {}
    for number, line in enumerate(sample.lines[:HEADER_WITHIN], start=1):
        for delimiter in sample.delimiters:
            if len(line) < _LONGEST_HEADER and (likeness := _likeness(sample, number, delimiter)):
                candidates.setdefault(likeness, (number, delimiter))
    if not candidates:
        return None
    number, delimiter = candidates[max(candidates)]
    first_of_its_repeats = sample.lines.index(sample.line(number)) + 1
    layout = layout_below(sample, first_of_its_repeats, delimiter)
    check_numeric_header(sample, layout)
    return layout


def _likeness(sample: Sample, number: int, delimiter: str) -> _Likeness | None:
    line = sample.line(number)
    if all(map(is_a_number, split(line, delimiter))):  # as most lines are, and `names_in` looks at all below
        names = split(line, delimiter)
    else:
        names = names_in(sample, number, delimiter)
    wanted = sum(map(sample.wanted_columns.wants, names))
    next_line = next((below for below in sample.lines[number : number + 5] if below.strip(" ,;\t")), "")
    has_another_delimiter = delimiter == " " and any(0 < line.count(each) == next_line.count(each) for each in ";,|")
    if not wanted or has_another_delimiter:
        return None
    next_cells = split(next_line, delimiter)
    is_prose = delimiter == " " and bool(re.match(COMMENT, line)) and len(names) > len(next_cells)
    rows = itertools.islice(sample.rows(delimiter, number + 1), MOST_ROWS_OF_UNITS + 1)
    return _Likeness(
        has_numbers_below=any(map(is_a_number, next_cells)) and not is_prose,
        wanted_columns=wanted,
        has_a_real_delimiter=delimiter != " " and delimiter in line.strip(),
        has_numbers_below_its_units=any(is_a_number(cell) for row in rows for cell in row.cells),
    )


# Without one


def _under_names(sample: Sample, names: list[str]) -> TextLayout:
    if layout := _without_a_header(sample, lambda width: names if width == len(names) else None):
        return layout
    if other := _without_a_header(sample, _no_names):
        cause = f"has {counted(len(other.names), 'column')}, but `names` has {len(names)}"
        raise NoHeader(f"{sample.path}:{other.first_line}: {cause}")
    raise NoHeader(f"{sample.path}:1: has no rows of numbers")


def _under_default_names(sample: Sample) -> TextLayout | None:
    layout = _without_a_header(sample, sample.wanted_columns.default_names)
    if layout is None:
        return None
    above = [row for row in sample.rows(layout.delimiter) if row.line < layout.first_line]
    if sample.wanted_columns.is_for_a_matrix:
        return _with_any_header(sample, layout, above)
    if len(layout.names) > 1:
        layout.has_default_names = True
        return None if above else layout  # a header that was not understood must not be passed over
    line_above = layout.first_line - 1
    if line_above and _A_NAME_AND_NO_TITLE.fullmatch(sample.line(line_above).lstrip("#% ")):
        return layout_below(sample, line_above, layout.delimiter)
    return layout


def _with_any_header(sample: Sample, layout: TextLayout, above: list[SampleRow]) -> TextLayout:
    first = next(sample.rows(layout.delimiter, layout.first_line))
    if first.cells[:1] == [""]:  # the corner of a DataFrame
        return layout_below(sample, first.line, layout.delimiter)
    if above and len(layout.names) - len(above[-1].cells) in (0, 1):
        return layout_below(sample, above[-1].line, layout.delimiter)
    return layout


def _without_a_header(sample: Sample, names_for: Callable[[int], list[str] | None]) -> TextLayout | None:
    """A single column comes last, since a row with a comma in it may pass for one number."""
    single = None
    for delimiter in sample.delimiters:
        rows = list(sample.rows(delimiter))
        of_values = [row for row in rows if any(map(is_a_number, row.cells))]
        if not of_values and names_for(1) is None:  # such as the names of nodes
            of_values = rows
        width = usual_width([row.cells for row in of_values])
        end_in_a_separator = width > 1 and not any(cell for row in of_values for cell in row.cells[width - 1 :])
        if end_in_a_separator and names_for(width - 1):
            width -= 1
        if not width or not (names := names_for(width)):
            continue
        first_line = _first_line_of_values(sample, rows, of_values, width)
        form = [*separator_in_words(delimiter, width), f"rows from line {first_line}"]
        layout = TextLayout(delimiter, list(names), None, first_line, form=form)
        if width > 1:
            return layout
        single = single or layout
    return single


def _first_line_of_values(sample: Sample, rows: list[SampleRow], of_values: list[SampleRow], width: int) -> int:
    """A title or a header may have a number in it too, but it has words where the rows below have numbers."""
    numeric = [place for place, cell in enumerate(of_values[-1].cells) if is_a_number(cell)]
    for line, cells in rows:
        has_words = any(not sample.is_a_value(cells[place]) for place in numeric if place < len(cells))
        if cells and not has_words and (len(cells) >= width or all(map(sample.is_a_value, cells))):
            return line
    return of_values[0].line
