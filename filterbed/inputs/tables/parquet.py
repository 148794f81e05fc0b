"""Reads a table from a Parquet file."""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from filterbed.arrow_columns import Column, texts
from filterbed.errors import InputError, counted
from filterbed.inputs import limits
from filterbed.inputs.file_text import check_size
from filterbed.inputs.tables.contents import Contents

_DATAFRAME_INDEX = "__index_level_0__"


def read_parquet(path: Path, data: bytes, names: list[str] | None) -> Contents:
    """Read the columns that are not nested.

    A few bytes can encode a long run of one value, so the size is checked before each step that expands the data.
    """
    from pyarrow import parquet

    metadata = parquet.read_metadata(pa.BufferReader(data))
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    check_size(path, sum(group.total_byte_size for group in groups), limits.TABLE_BYTES)
    schema = metadata.schema.to_arrow_schema()
    flat = [field for field in schema if not pa.types.is_nested(field.type)]
    size = metadata.num_rows * sum(_bytes_per_cell(field.type) for field in flat)
    check_size(path, size, limits.TABLE_BYTES)

    flat_names = [field.name for field in flat]
    file = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=flat_names)
    table = file.read(flat_names, use_threads=False)
    if not table.num_rows or not table.num_columns:
        raise InputError(f"{path}: has no rows")
    check_size(path, size + sum(map(_string_bytes, table.columns)), limits.TABLE_BYTES)
    own_names = ["" if name == _DATAFRAME_INDEX else name for name in table.column_names]
    if names and len(names) != len(own_names):
        raise InputError(f"{path}: has {counted(len(own_names), 'column')}, but `names` has {len(names)}")
    return Contents(path, names or own_names, list(map(_as_primitive_or_string, table.columns)), ["Parquet"])


def _bytes_per_cell(kind: Any) -> int:
    try:
        return max(1, int(kind.bit_width) // 8)
    except ValueError:  # a string, stored as an index into a dictionary
        return 4


def _string_bytes(column: Column) -> int:
    if not pa.types.is_dictionary(column.type) or pa.types.is_primitive(column.type.value_type):
        return 0
    return sum(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0 for chunk in column.chunks)


def _as_primitive_or_string(column: Column) -> Column:
    """Convert a column to a primitive type (numbers or times), or else to strings."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_primitive(column.type) and not pa.types.is_null(column.type):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # this matters only if the column is used
        return pa.chunked_array([texts(["?"] * len(column))])
