"""Converts numpy arrays and strings to Arrow columns, and back.

The conversions work on raw buffers because `pyarrow.array`, `pyarrow.scalar` and `to_numpy` import pandas if it is
installed, which noticeably slows a short run. An array with several axes is flattened in row-major order.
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
    """A floating-point column, with null for NaN."""
    return _primitive(values, missing=np.isnan(values))


def booleans(values: Array) -> Column:
    return pa.Array.from_buffers(pa.bool_(), values.size, [None, _bitmap(values)])


def matrices(values: Array) -> Column:
    """A column with one fixed-size list for each matrix of [..., row, column]."""
    return pa.FixedSizeListArray.from_arrays(_primitive(values, None), values.shape[-2] * values.shape[-1])


def texts(strings: Sequence[str]) -> Column:
    encoded = [string.encode() for string in strings]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(strings), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def utf8(text: bytes) -> Column:
    """A column that holds the bytes as a single string, without copying them."""
    return pa.StringArray.from_buffers(1, pa.py_buffer(np.array([0, len(text)], np.int32)), pa.py_buffer(text))


def word(text: str) -> Any:
    """A string scalar, for use as an argument in `pyarrow.compute`."""
    return texts([text])[0]


def chosen(words: Sequence[str], positions: Array) -> Column:
    """A string column that holds `words[i]` for each i in `positions`."""
    return texts(words).take(integers(positions))


def table(columns: dict[str, Column]) -> Any:
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def as_array(column: Column, dtype: type, missing: float = 0) -> Array:
    """A new array, with `missing` in place of null. The column may come in chunks."""
    result: Array = np.empty(len(column), dtype)
    stored = np.dtype(np.uint8 if dtype is bool else dtype)
    filled = 0
    for chunk in getattr(column, "chunks", [column]):
        if len(chunk):
            plain = chunk.cast(pa.from_numpy_dtype(stored), safe=False)
            part = result[filled : filled + len(plain)]
            part[:] = np.frombuffer(plain.buffers()[1], stored, len(plain), plain.offset * stored.itemsize)
            if plain.null_count:
                part[as_array(plain.is_null(), bool)] = missing
            filled += len(plain)
    return result


def _primitive(values: Array, missing: Array | None) -> Column:
    flat = np.ascontiguousarray(values).ravel()
    valid = None if missing is None else _bitmap(~missing)
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [valid, pa.py_buffer(flat)])


def _bitmap(values: Array) -> Any:
    return pa.py_buffer(np.packbits(values.ravel(), bitorder="little"))
