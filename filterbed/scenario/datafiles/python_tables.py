"""Converts the DataFrames, sparse matrices and graphs in a scenario from Python, without importing their libraries.

Where a key takes a table, the object is written to a temporary file. It is then read, and copied to the run folder,
like any other data file.
"""

import functools
import hashlib
import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.errors import InputError
from filterbed.inputs.document import Key, key_text
from filterbed.inputs.limits import MATRIX_ENTRIES

_PATH_KEYS = ("file", "recording", "truth")
_TABLE_KEYS = ("position", "adjacency", "loss", "delay", "duplicate", "corrupt", "bandwidth")


def as_plain_data(value: Any, key: Key) -> Any:
    """Return the scenario data that replaces the object at `key`, or None if it needs no conversion here."""
    parts = key_text(key).split(".")
    name = "" if "filter" in parts else parts[-1]  # a filter's options may have any names
    if isinstance(value, type):  # such as a filter
        return None
    if hasattr(value, "is_directed") and hasattr(value, "edges"):
        return _convert_graph(value, name, key)
    if hasattr(value, "toarray"):
        if np.prod(value.shape, dtype=float) > MATRIX_ENTRIES:
            raise InputError(f"{key_text(key)} has the shape {value.shape}; the limit is {MATRIX_ENTRIES:,} entries")
        return value.toarray().tolist()
    if isinstance(value, np.ndarray):
        if name in _PATH_KEYS:
            return _write_array(value, key)
        if name == "position" and value.ndim == 2 and min(value.shape) > 1:
            return {"file": _write_array(value, key)}
        return None
    is_frame = hasattr(value, "columns") and hasattr(value, "shape")
    if not (is_frame or hasattr(value, "to_frame")):
        return None
    if name in _PATH_KEYS:
        return _write_frame(value, key)
    if name == "topology":
        return {"kind": "edges", "file": _write_frame(value, key)}
    if name in _TABLE_KEYS and (is_frame or name != "position"):
        return {"file": _write_frame(value, key)}
    return np.asarray(value).tolist()


def _convert_graph(graph: Any, name: str, key: Key) -> Any:
    import pyarrow as pa

    labels = {node: str(node) for node in graph.nodes}
    edges = list(graph.edges(data=True))
    if name == "topology":
        edges += [(node, node, {}) for node in labels]  # self-loops keep isolated nodes in the list of labels
        columns: dict[str, list[Any]] = {
            "from": [labels[sender] for sender, _, _ in edges],
            "to": [labels[receiver] for _, receiver, _ in edges],
        }
        for attribute in ("weight", "loss", "delay"):
            if any(attribute in data for _, _, data in edges):
                columns[attribute] = [str(data.get(attribute, "")) for _, _, data in edges]
        return {"kind": "edges", "file": _write_table("graph", pa.table(columns)), "directed": graph.is_directed()}
    if name != "adjacency":
        raise InputError(f"{key_text(key)} is a graph, which only network.topology and network.adjacency take")
    indices = {node: index for index, node in enumerate(labels)}
    weights_by_sender = {label: ["0"] * len(labels) for label in labels.values()}  # a column for each sender
    for sender, receiver, data in edges:
        weights_by_sender[labels[sender]][indices[receiver]] = str(data.get("weight", 1))
        if not graph.is_directed():
            weights_by_sender[labels[receiver]][indices[sender]] = str(data.get("weight", 1))
    return {"file": _write_table("graph", pa.table(weights_by_sender))}


def _write_frame(frame: Any, key: Key) -> str:
    import pyarrow as pa

    if not hasattr(frame, "columns"):  # a Series
        frame = frame.to_frame(frame.name if isinstance(frame.name, str) else "")
    try:
        if hasattr(frame, "index"):  # pandas
            table = pa.Table.from_pandas(_with_named_index(frame), preserve_index=_has_meaningful_index(frame))
        else:
            table = pa.table(frame)
        return _write_table("DataFrame", table.replace_schema_metadata())
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"{key_text(key)} cannot be made a table: {error}") from None


def _with_named_index(frame: Any) -> Any:
    frame = frame.rename(columns=str)
    if frame.index.names == [None] and frame.index.dtype.kind in "Mm" and "time" not in frame.columns:
        return frame.rename_axis("time")
    return frame


def _has_meaningful_index(frame: Any) -> bool:
    """Return whether to keep the index.

    Unnamed integers only number the rows, unless they also label the columns, as in an adjacency matrix.
    """
    index = frame.index
    labels_columns = len(index) == len(frame.columns) and set(index) == set(frame.columns)
    return bool(index.names != [None] or index.dtype.kind not in "iu" or labels_columns)


def _write_table(kind: str, table: Any) -> str:
    from pyarrow import parquet

    data = io.BytesIO()
    parquet.write_table(table, data)
    return _write_file(kind, data.getvalue(), ".parquet")


def _write_array(array: np.ndarray[Any, Any], key: Key) -> str:
    if array.dtype.hasobject:
        raise InputError(f"{key_text(key)} is an array of Python objects; give it numbers")
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    data = io.BytesIO()
    np.save(data, array)
    return _write_file("array", data.getvalue(), ".npy")


def _write_file(kind: str, data: bytes, suffix: str) -> str:
    path = Path(_temporary_directory().name) / f"{kind}-{hashlib.sha256(data).hexdigest()[:12]}{suffix}"
    if not path.exists():
        path.write_bytes(data)
    return str(path)


@functools.cache
def _temporary_directory() -> "tempfile.TemporaryDirectory[str]":
    """Return a temporary directory that is removed when the program ends."""
    return tempfile.TemporaryDirectory(prefix="filterbed-")
