"""Arrow columns from numpy arrays and from text.

They are built on their buffers because `pyarrow.array` first imports pandas, where that is installed, which adds a
noticeable share to a short run. An array of several axes is taken in row-major order.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from filterbed.linalg import Array

Column = Any  # pyarrow has no types for mypy


def integers(values: Array | Sequence[int], missing: Array | None = None) -> Column:
    return _primitive(np.asarray(values, np.int64), missing)


def numbers(values: Array) -> Column:
    """NaN becomes null."""
    return _primitive(values, missing=np.isnan(values))


def booleans(values: Array) -> Column:
    return pa.Array.from_buffers(pa.bool_(), values.size, [None, _bitmap(values)])


def matrices(values: Array) -> Column:
    """Each matrix of [..., row, column] as one list."""
    return pa.FixedSizeListArray.from_arrays(_primitive(values, None), values.shape[-2] * values.shape[-1])


def texts(words: Sequence[str]) -> Column:
    encoded = [word.encode() for word in words]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(words), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def chosen(words: Sequence[str], positions: Array) -> Column:
    """The word at each position."""
    return texts(words).take(integers(positions))


def table(columns: dict[str, Column]) -> Any:
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def _primitive(values: Array, missing: Array | None) -> Column:
    flat = np.ascontiguousarray(values).ravel()
    valid = None if missing is None else _bitmap(~missing)
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [valid, pa.py_buffer(flat)])


def _bitmap(values: Array) -> Any:
    return pa.py_buffer(np.packbits(values.ravel(), bitorder="little"))
