"""A matrix from a file of any format, with the labels of its rows and columns if it has any."""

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

_ANY_COLUMNS = WantedColumns(lambda key: False, "numbers", lambda width: [""] * width, is_for_a_matrix=True)


class FileMatrix(NamedTuple):
    values: Array  # [row, column]
    row_labels: list[str]  # empty if it has none
    column_labels: list[str]
    in_words: str
    diagnostics: list[Diagnostic]


def read_matrix(path: Path, source: ArraySource) -> FileMatrix:
    options = TableOptions(name=source.name, sheet=source.sheet)
    contents = read_contents(path, options, _ANY_COLUMNS)
    labels = {str(place): label for place, label in enumerate(contents.names, start=1)}
    table = Table(replace(contents, names=list(labels)), options)
    table.drop_empty_rows()
    if len(table) * len(labels) > limits.MATRIX_ENTRIES:
        raise InputError(f"{path}: has more than {limits.MATRIX_ENTRIES:,} entries")

    places = list(labels)
    row_labels: list[str] = []
    for place in dict.fromkeys([places[-1], places[0]]) if len(places) > 1 else ():
        words = table.words(place)
        has_no_name = any(labels.values()) and not labels[place]
        if not any(words):  # each row ends in a separator
            places.remove(place)
        elif not row_labels and (has_no_name or not any(map(cells.is_a_value, words))):
            row_labels = words
            places.remove(place)
    if not places:
        raise InputError(f"{path}: has no numbers")
    values = np.column_stack([table.column(place, missing_allowed=False) for place in places])
    column_labels = [labels[place] for place in places] if any(labels.values()) else []
    in_words = f"{len(values)} by {len(places)}{', beside a column of labels' * bool(row_labels)}"
    return FileMatrix(values, row_labels, column_labels, f"{in_words} {table.form_in_words()}", table.diagnostics)
