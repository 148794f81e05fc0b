"""The Parquet tables of a run folder. A table that grows is a folder of parts, which readers open as one."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.fates import Fate
from filterbed.results.folder import write_whole
from filterbed.results.ledger import Ledger, PacketRows
from filterbed.results.virtual_assembler import Observed

Event = tuple[int, str, str, str]  # step, kind, node, detail


def _column(values: Array, missing: Array | None = None) -> Any:
    """Built from the buffer, because pyarrow.array would first import pandas, which takes longer than a run."""
    values = np.ascontiguousarray(values).ravel()
    valid = None if missing is None else pa.py_buffer(np.packbits(~missing.ravel(), bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, pa.py_buffer(values)])


def _integers(values: Any, missing: Array | None = None) -> Any:
    return _column(np.asarray(values, np.int64), missing)


def _numbers(values: Array) -> Any:
    return _column(values, np.isnan(values))


def _texts(words: list[str], choices: Any) -> Any:
    """words[choice] for each choice."""
    encoded = [word.encode() for word in words]
    choices = np.asarray(choices, np.int64).ravel()
    lengths = np.array([len(word) for word in encoded], np.int64)
    ends = np.cumsum(lengths[choices])
    shifts = np.repeat(np.cumsum(lengths)[choices] - ends, lengths[choices])
    data = np.frombuffer(b"".join(encoded), np.uint8)[np.arange(len(shifts)) + shifts]
    offsets = np.concatenate([[0], ends]).astype(np.int32)
    return pa.Array.from_buffers(pa.string(), len(choices), [None, pa.py_buffer(offsets), pa.py_buffer(data)])


def _table(columns: dict[str, Any]) -> Any:
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def metrics_table(names: list[str], columns: list[str], first: int, values: Array, live: Array, trials: Array) -> Any:
    """`values` is [step, node, column], `live` is [step, node], and `trials` says how many each step has."""
    step, node = np.indices(live.shape)
    index = {
        "step": _integers(first + step),
        "node": _texts(names, node),
        "live": pa.Array.from_buffers(
            pa.bool_(), live.size, [None, pa.py_buffer(np.packbits(live.ravel(), bitorder="little"))]
        ),
        "trials": _integers(trials[step]),
    }
    return _table(index | {name: _numbers(values[..., i]) for i, name in enumerate(columns)})


def recorded_tables(model: Model, observed: Observed) -> dict[str, Any]:
    """Truth, readings and estimates of the recorded trials."""
    chunk, states = observed.chunk, model.plant.states
    count = model.recorded_trials(chunk.trials)

    def index(step: Any, trial: Any) -> dict[str, Any]:
        return {"trial": _integers(chunk.trials.start + trial), "step": _integers(chunk.steps.start + step)}

    truth = observed.truth[:, :count]
    readings = np.concatenate([y[:, :count] for y in observed.readings], axis=2)
    owners = np.repeat(np.arange(len(model.names)), [y.shape[2] for y in observed.readings])
    components = np.concatenate([np.arange(y.shape[2]) for y in observed.readings])
    x, P = (np.moveaxis(part[:, :, :count], 0, 2) for part in (observed.estimates, observed.covariances))
    *reading_index, column = np.indices(readings.shape)
    *estimate_index, node = np.indices(x.shape[:3])
    return {
        "truth": _table(
            index(*np.indices(truth.shape[:2])) | {name: _numbers(truth[..., i]) for i, name in enumerate(states)}
        ),
        "readings": _table(
            index(*reading_index)
            | {
                "node": _texts(model.names, owners[column]),
                "component": _integers(components[column]),
                "value": _numbers(readings),
            }
        ),
        "estimates": _table(
            index(*estimate_index)
            | {"node": _texts(model.names, node)}
            | {name: _numbers(x[..., i]) for i, name in enumerate(states)}
            | {"covariance": pa.FixedSizeListArray.from_arrays(_column(P), len(states) ** 2)}
        ),
    }


def _ends(model: Model, links: Array) -> dict[str, Any]:
    ends = np.array([row[:2] for row in model.plan["links"]], int).reshape(-1, 2)[links]
    return {"sender": _texts(model.names, ends[:, 0]), "receiver": _texts(model.names, ends[:, 1])}


def packets_table(model: Model, rows: PacketRows) -> Any:
    return _table(
        {"trial": _integers(rows.trial), "step": _integers(rows.step)}
        | _ends(model, rows.link)
        | {"fate": _texts([fate.name for fate in Fate], rows.fate)}
        | {"arrival_step": _integers(rows.arrival, rows.arrival < 0), "bytes": _integers(rows.size)}
    )


def links_table(model: Model, ledger: Ledger) -> Any:
    counts = {"sent": ledger.counts.sum(axis=1)} | {fate.name: ledger.counts[:, fate] for fate in Fate}
    columns = {name: _integers(values) for name, values in (counts | {"bytes": ledger.bytes}).items()}
    return _table(_ends(model, np.arange(len(model.links))) | columns)


def trials_table(columns: dict[str, Array]) -> Any:
    index = {"trial": _integers(np.arange(len(columns["mse"])))}
    return _table(index | {name: _numbers(values) for name, values in columns.items()})


def events_table(events: list[Event]) -> Any:
    texts = {name: [event[i] for event in events] for i, name in enumerate(("kind", "node", "detail"), start=1)}
    columns = {name: _texts(words, range(len(words))) for name, words in texts.items()}  # type: ignore[arg-type]
    return _table({"step": _integers([event[0] for event in events])} | columns)


class TableWriter:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._waiting: defaultdict[str, list[Any]] = defaultdict(list)
        self._parts: defaultdict[str, int] = defaultdict(int)
        self.waiting_bytes = 0

    def append(self, name: str, table: Any) -> None:
        if len(table) or not (self._parts[name] or self._waiting[name]):
            self._waiting[name].append(table)
            self.waiting_bytes += table.get_total_buffer_size()

    def flush(self) -> None:
        for name, tables in self._waiting.items():
            if tables:
                self.write(f"{name}.parquet/part-{self._parts[name]:06}.parquet", pa.concat_tables(tables))
                self._parts[name] += 1
                tables.clear()
        self.waiting_bytes = 0

    def write(self, name: str, table: Any) -> None:
        """One file, in place of any that has that name."""
        texts = [field.name for field in table.schema if field.type != pa.float64() and field.name != "covariance"]
        write_whole(self._folder / name, lambda path: pq.write_table(table, path, use_dictionary=texts), self._folder)
