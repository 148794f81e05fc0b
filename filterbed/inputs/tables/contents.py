"""What a reader of any format is asked for, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.columns import Column
from filterbed.diagnostics import Diagnostic
from filterbed.errors import InputError
from filterbed.inputs.tables.column_names import column_key
from filterbed.linalg import Array


class WantedColumns(NamedTuple):
    """The columns that a caller looks for. They tell a header from a title, and one variable or sheet from another."""

    is_wanted: Callable[[str], bool]  # given a `column_key`
    expected: str  # for a message, as in "has no header with …"
    default_names: Callable[[int], list[str] | None] = lambda width: None  # for so many columns with no header
    is_for_a_matrix: bool = False  # then any header will do
    codes: Sequence[str] = ()  # words that stand for no value

    def wants(self, name: str) -> bool:
        key = column_key(name)
        return bool(key) and self.is_wanted(key)


class NoHeader(InputError):
    """None of the wanted columns is there."""


class LineNumbers(NamedTuple):
    """Of the rows of a text. Those that were skipped are few, so only they are listed."""

    first: int
    skipped: Array  # rising

    def of_row(self, row: int) -> int:
        rows_before_each = self.skipped - self.first - np.arange(len(self.skipped))
        return self.first + row + int(np.searchsorted(rows_before_each, row, side="right"))


@dataclass
class Contents:
    path: Path
    names: list[str]  # "" for a column that has none
    columns: list[Column]  # text, or the types of a format that has them
    form: list[str]  # how it was read, in phrases
    diagnostics: list[Diagnostic] = field(default_factory=list)
    units: list[str] = field(default_factory=list)  # from a row below the header
    has_default_names: bool = False  # those of the wish, for want of any

    # Of a text.
    header_line: int | None = None
    lines: LineNumbers | None = None
    is_filled: Array | None = None  # [row]: whether any of its cells is
    first_empty_line: int | None = None  # between rows
    delimiter: str | None = None

    def error(self, cause: str, row: int | None = None) -> InputError:
        """At a row, or else at the header."""
        if row is None:
            line = f":{self.header_line}" if self.header_line else ""
            return InputError(f"{self.path}{line}: {cause}")
        if self.lines:
            return InputError(f"{self.path}:{self.lines.of_row(row)}: {cause}")
        return InputError(f"{self.path}, row {row + 1}: {cause}")
