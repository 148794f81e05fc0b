"""Fits text and tables to the width of a terminal, without breaking a number."""

import textwrap
from collections.abc import Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from filterbed.reporting.tables import TextTable

_LONGEST_WORD = 20  # in a column of text or a heading; a longer one may be folded
_GAP = 2  # between columns
_NO_BREAK = "\u00a0"


def folded(text: str, console: Console) -> str:
    """Between words, where a terminal would break inside a number. A path stays whole, and so does "1 ± 2"."""
    if not console.is_terminal:
        return text
    lines = []
    for line in text.replace(" ± ", f"{_NO_BREAK}±{_NO_BREAK}").split("\n"):
        lines += textwrap.wrap(line, console.width, break_long_words=False, break_on_hyphens=False) or [""]
    return "\n".join(lines).replace(_NO_BREAK, " ")


def rich_table(grid: TextTable, room: int) -> Table:
    """Text and headings are folded to fit, and numbers never are."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    fits = sum(max(map(cell_len, cells)) + _GAP for cells in zip(grid.headings, *grid.rows, strict=True)) <= room
    for column, heading in enumerate(grid.headings):
        if column < grid.text_columns:
            table.add_column(Text(heading), overflow="fold")
        else:
            width = None if fits else _width(grid, column)
            table.add_column(Text(heading), justify="right", overflow="fold", width=width)
    for row in grid.rows:
        table.add_row(*map(Text, row))
    return table


def _width(grid: TextTable, column: int) -> int:
    """The least that it needs."""
    words = [word[:_LONGEST_WORD] for word in grid.headings[column].split()]
    for row in grid.rows:
        words += row[column].split() if column < grid.text_columns else [row[column]]
    width = max(map(cell_len, words))
    return min(width, _LONGEST_WORD) if column < grid.text_columns else width


def in_parts(grid: TextTable, room: int) -> Iterator[TextTable]:
    """A table that is too wide becomes several, each with the columns of text."""
    labels = list(range(grid.text_columns))
    room -= sum(_width(grid, column) + _GAP for column in labels)
    parts: list[list[int]] = [[]]
    for column in range(grid.text_columns, len(grid.headings)):
        if parts[-1] and sum(_width(grid, each) + _GAP for each in [*parts[-1], column]) > room:
            parts.append([])
        parts[-1].append(column)
    for part in parts:
        headings, *rows = ([row[column] for column in labels + part] for row in [grid.headings, *grid.rows])
        yield TextTable(headings, rows, grid.text_columns)
