"""Reads a table of node positions."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.diagnostics import Diagnostic
from filterbed.errors import InputError
from filterbed.inputs.tables.contents import WantedColumns
from filterbed.inputs.tables.formats import open_table
from filterbed.inputs.tables.source import TableOptions
from filterbed.inputs.tables.table import Table
from filterbed.linalg import Array
from filterbed.model.positions import AXES
from filterbed.scenario.resolve.node_labels import normalise_label

_NODE_COLUMNS = ("name", "node")


class PositionTable(NamedTuple):
    """The positions read from a file. `description` tells the user how they were read."""

    coordinates: Array  # [row, axis]
    rows_by_name: dict[str, list[int]] | None  # without names, the rows are in the order of the nodes
    description: str
    diagnostics: list[Diagnostic]


def read_positions(path: Path, options: TableOptions) -> PositionTable:
    table = open_table(path, options, WantedColumns(AXES.__contains__, "the columns x and y", _default_column_names))
    table.drop_empty_rows()
    dimensions = max((count for count, axis in enumerate(AXES, start=1) if table.has(axis)), default=1)
    coordinates = np.column_stack([table.column(axis, missing_allowed=False) for axis in AXES[:dimensions]])
    counts_up = len(coordinates) > 1 and coordinates[0, 0] in (0, 1) and (np.diff(coordinates[:, 0]) == 1).all()
    if table.contents.has_default_names and dimensions == 3 and counts_up:
        raise InputError(f"{path}: may hold x, y and z, or the node, x and y; give `names` to choose")

    column = _node_column(table)
    rows_by_name, order = None, "in the order of the nodes"
    if column is not None:
        rows_by_name, order = _rows_by_name(table.strings(column)), "nodes by name"
    description = f"{' '.join(f'`{axis}`' for axis in AXES[:dimensions])}, {table.describe_rows()}, {order}"
    return PositionTable(coordinates, rows_by_name, f"{description} {table.describe_format()}", table.diagnostics)


def _default_column_names(width: int) -> list[str] | None:
    return list(AXES[:width]) if 2 <= width <= len(AXES) else None


def _node_column(table: Table) -> str | None:
    """Return the column that names the nodes ("" for unnamed row labels), or None if there is none."""
    for column in _NODE_COLUMNS:
        if table.has(column):
            return column
    known = [*AXES, *(table.options.where or ())]
    if others := [name for name in table.names if name and not table.is_among(name, known)]:
        # It might identify the nodes, so it must not be ignored silently.
        raise table.contents.error(f"has the column '{others[0]}'; call it name if it names the nodes, or remove it")
    has_row_names = table.names.count("") == 1  # by default, R and pandas just number the rows there
    if has_row_names and not all(label.isdecimal() or not label for label in table.strings("")):
        return ""
    return None


def _rows_by_name(names: list[str]) -> dict[str, list[int]]:
    """Return the rows for each name. A row for node 2.0 also counts for node 2, unless a row has that exact name."""
    as_written: dict[str, list[int]] = {}
    as_whole_numbers: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        as_written.setdefault(name, []).append(row)
        as_whole_numbers.setdefault(normalise_label(name), []).append(row)
    return as_whole_numbers | as_written
