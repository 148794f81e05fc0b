"""A table from the variables of a file: one matrix, or vectors side by side."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa

from filterbed import columns
from filterbed.errors import InputError, brief, counted, suggest
from filterbed.inputs.tables.contents import Contents, NoHeader, WantedColumns
from filterbed.inputs.tables.source import TableOptions
from filterbed.linalg import Array

# By name, with a dot before a field of a struct. For one that cannot be used, the rest of a sentence that says why.
Variables = Mapping[str, Array | str]

_MOST_COLUMNS = 10_000


def table_of_variables(
    path: Path, variables: Variables, options: TableOptions, wanted_columns: WantedColumns
) -> Contents:
    name = options.name
    if name is not None:
        if name in variables:
            return _of_one(path, name, variables[name], options.names, wanted_columns)
        fields = {key.removeprefix(f"{name}."): value for key, value in variables.items() if key.startswith(f"{name}.")}
        if not fields:
            raise InputError(f"{path}: has no variable '{name}'; {suggest(name, variables)}")
        variables = fields
    wanted = [key for key, value in variables.items() if _is_a_vector(value) and _wants(wanted_columns, key)]
    if wanted and not options.names:
        return _side_by_side(path, variables, wanted[0])
    if len(variables) != 1:
        raise InputError(f"{path}: has the variables {brief(variables, 12) or 'none'}; choose one with `name`")
    ((name, value),) = variables.items()
    return _of_one(path, name, value, options.names, wanted_columns)


def _wants(wanted_columns: WantedColumns, name: str) -> bool:
    return wanted_columns.wants(name) or wanted_columns.wants(name.rpartition(".")[2])


def _is_a_vector(value: Array | str) -> bool:
    return isinstance(value, np.ndarray) and not value.dtype.names and value.size == max(value.shape, default=0)


def _side_by_side(path: Path, variables: Variables, first_wanted: str) -> Contents:
    """Those of the same struct that are as long."""
    struct = first_wanted[: first_wanted.rfind(".") + 1]
    vectors = {name: np.ravel(value) for name, value in variables.items() if _is_a_vector(value)}
    rows = len(vectors[first_wanted])
    alike = {name: vector for name, vector in vectors.items() if len(vector) == rows and name.startswith(struct)}
    form = f"its vectors of length {rows:,}" + f" in `{struct[:-1]}`" * bool(struct)
    return _contents(path, [name.removeprefix(struct) for name in alike], list(alike.values()), [form])


def _of_one(
    path: Path, name: str, value: Array | str, names: list[str] | None, wanted_columns: WantedColumns
) -> Contents:
    title = f"the variable '{name}'" if name else "its array"
    if isinstance(value, str):
        raise InputError(f"{path}: {title} {value}")
    if value.ndim > 2 or not value.size:
        raise InputError(f"{path}: {title} has the shape {value.shape}, and is no table")
    form = [f"the variable `{name}`" if name else "one array"]
    if value.dtype.names:
        return _contents(path, list(value.dtype.names), [value[field] for field in value.dtype.names], form)

    rows = np.atleast_2d(value)
    has_names_for_a_row = len(names or ()) > 1 or wanted_columns.default_names(rows.shape[1])
    if len(rows) == 1 and not has_names_for_a_row:
        rows = rows.T
    width = rows.shape[1]
    if width > _MOST_COLUMNS or (names and len(names) != width):
        expected = f"`names` has {len(names)}" if names else f"the limit is {_MOST_COLUMNS:,}"
        raise InputError(f"{path}: {title} has {counted(len(rows), 'row')} of {width:,} columns, but {expected}")
    if not names and width == 1 and name and not wanted_columns.is_for_a_matrix:
        names = [name.rpartition(".")[2]]
    final_names = names or wanted_columns.default_names(width)
    if final_names is None:
        raise NoHeader(f"{path}: {title} has {counted(width, 'column')} with no names; give them `names`")
    contents = _contents(path, final_names, list(rows.T), form)
    contents.has_default_names = not names and any(final_names)
    return contents


def _contents(path: Path, names: list[str], vectors: list[Array], form: list[str]) -> Contents:
    return Contents(path, names, [pa.chunked_array([_column(path, vector)]) for vector in vectors], form)


def _column(path: Path, vector: Array) -> columns.Column:
    kind = vector.dtype.kind
    if vector.ndim != 1 or kind not in "biufMmUS":
        raise InputError(f"{path}: holds values of the type {vector.dtype}, which are no real numbers")
    if kind in "iu":
        return columns.integers(vector)
    if kind in "bf":
        return columns.numbers(vector.astype(np.float64))
    if kind in "US":
        return columns.texts(vector.astype(str).tolist())
    return pa.array(vector.astype(f"{kind}8[ns]"))
