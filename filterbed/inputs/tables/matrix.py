"""Reads a matrix from a file of any format, with its row and column labels if it has any."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.diagnostics import Diagnostic
from filterbed.errors import InputError
from filterbed.inputs import limits
from filterbed.inputs.tables import cells
from filterbed.inputs.tables.contents import WantedColumns
from filterbed.inputs.tables.formats import read_contents
from filterbed.inputs.tables.source import ArraySource, TableOptions
from filterbed.inputs.tables.table import Table
from filterbed.linalg import Array

_ANY_COLUMNS = WantedColumns(lambda key: False, "numbers", lambda width: [""] * width, is_matrix=True)


class FileMatrix(NamedTuple):
    """A matrix read from a file. `description` tells the user how it was read."""

    values: Array  # [row, column]
    row_labels: list[str]  # empty if it has none
    column_labels: list[str]
    description: str
    diagnostics: list[Diagnostic]


def read_matrix(path: Path, source: ArraySource) -> FileMatrix:
    options = TableOptions(name=source.name, sheet=source.sheet)
    contents = read_contents(path, options, _ANY_COLUMNS)
    labels = {str(column): label for column, label in enumerate(contents.names, start=1)}
    table = Table(replace(contents, names=list(labels)), options)
    table.drop_empty_rows()
    if len(table) * len(labels) > limits.MATRIX_ENTRIES:
        raise InputError(f"{path}: has more than {limits.MATRIX_ENTRIES:,} entries")

    columns = list(labels)
    row_labels: list[str] = []
    for column in dict.fromkeys([columns[-1], columns[0]]) if len(columns) > 1 else ():
        strings = table.strings(column)
        has_no_name = any(labels.values()) and not labels[column]
        if not any(strings):  # each row ends in a separator
            columns.remove(column)
        elif not row_labels and (has_no_name or not any(map(cells.is_value, strings))):
            row_labels = strings
            columns.remove(column)
    if not columns:
        raise InputError(f"{path}: has no numbers")
    values = np.column_stack([table.column(column, missing_allowed=False) for column in columns])
    column_labels = [labels[column] for column in columns] if any(labels.values()) else []
    description = f"{len(values)} by {len(columns)}{', beside a column of labels' * bool(row_labels)}"
    return FileMatrix(values, row_labels, column_labels, f"{description} {table.describe_format()}", table.diagnostics)
