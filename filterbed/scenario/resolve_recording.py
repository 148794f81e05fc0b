"""A recording's truth and readings, from its table to its part of the plan."""

import numpy as np

from filterbed.errors import InputError
from filterbed.inputs.document import Document
from filterbed.inputs.table import Table, column_key
from filterbed.linalg import Array
from filterbed.model.plan import RecordingPlan
from filterbed.protocol.codec import to_bytes
from filterbed.scenario.node_settings import NodeSettings

_KEY = ("plant", "recording")


def read_recording(document: Document, file: str, states: list[str], nodes: list[NodeSettings]) -> RecordingPlan | None:
    for node in nodes:
        if not node.values.columns:
            document.complain(node.key("columns"), "is missing; with a recording every node needs its columns")
        for name in ("read", "sees"):
            if getattr(node.values, name) is not None:
                document.complain(node.key(name), "shapes a simulated reading, and a recording has none")
    columns_by_node = [node.values.columns or [] for node in nodes]
    if not all(columns_by_node):
        return None
    readings = [name for columns in columns_by_node for name in columns]
    wanted = {column_key(name) for name in readings + states}
    try:
        table = Table(document.data_file(_KEY, file), lambda key: key in wanted, f"the column '{readings[0]}'")
        table.drop_empty_rows(readings)
    except InputError as error:
        document.complain(_KEY, f"cannot be used: {error}")
        return None

    known_states = [name for name in states if table.has(name)]
    values = _read_columns(document, table, readings + known_states)
    if values is None:
        return None
    rows = len(values[readings[0]])
    unknown = np.full(rows, np.nan)
    truth = [values[name] if name in known_states else unknown for name in states]
    return RecordingPlan(
        rows=rows,
        scored=[i for i, name in enumerate(states) if name in known_states],
        truth=to_bytes(np.column_stack(truth)),
        readings=[to_bytes(np.column_stack([values[name] for name in columns])) for columns in columns_by_node],
    )


def _read_columns(document: Document, table: Table, names: list[str]) -> dict[str, Array] | None:
    """None if any is refused. Each gets its own complaint."""
    values = {}
    for name in dict.fromkeys(names):
        try:
            values[name] = table.column(name)
        except InputError as error:
            document.complain(_KEY, f"cannot be used: {error}")
    if values.keys() != set(names):
        return None
    return values
