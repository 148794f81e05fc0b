"""A recording's truth and readings, as arrays for the plan."""

import numpy as np

from filterbed.errors import InputError
from filterbed.inputs.document import Document
from filterbed.inputs.table import Table, column_key
from filterbed.linalg import Array
from filterbed.model.model import Plan
from filterbed.scenario.resolve_system import Settings

_KEY = ("plant", "recording")


def read_recording(document: Document, written: str, states: list[str], nodes: list[Settings]) -> Plan | None:
    """Row-major float64 bytes, NaN where there is no value, and the states that have a column."""
    columns = [node["columns"] for node in nodes]
    for node, own in zip(nodes, columns, strict=True):
        if own is None:
            document.complain(node.key("columns"), "is missing; with a recording every node needs its columns")
    if not all(columns):
        return None
    readings = [name for own in columns for name in own]
    wanted = {column_key(name) for name in readings + states}
    try:
        table = Table(document.data_file(_KEY, written), wanted.__contains__, f"the column '{readings[0]}'")
    except InputError as error:
        document.complain(_KEY, f"cannot be used: {error}")
        return None
    scored = [i for i, name in enumerate(states) if table.has(name)]
    values: dict[str, Array] = {}
    for name in dict.fromkeys(readings + [states[i] for i in scored]):
        try:
            if not values:
                table.drop_empty_rows(readings)
            values[name] = table.column(name)
        except InputError as error:
            document.complain(_KEY, f"cannot be used: {error}")
    if len(values) < len({*readings, *(states[i] for i in scored)}):
        return None
    rows = len(values[readings[0]])
    truth = [values[name] if i in scored else np.full(rows, np.nan) for i, name in enumerate(states)]
    return {
        "rows": rows,
        "scored": scored,
        "truth": np.stack(truth, axis=1).astype("<f8").tobytes(),
        "readings": [np.stack([values[name] for name in own], axis=1).astype("<f8").tobytes() for own in columns],
    }
