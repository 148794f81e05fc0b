"""Reading a run folder. Tables are read when first asked for."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from filterbed.errors import InputError, suggest
from filterbed.linalg import Array
from filterbed.results.folder import RUN_FILE, read_json

_TABLES = ("metrics", "central", "trials", "links", "events", "truth", "readings", "estimates", "packets")


class Result:
    """A run, finished or not. Arrays cover the recorded trials and hold NaN where there is no value."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self._index = read_json(self.folder / RUN_FILE, "a run folder")
        try:
            self.summary: dict[str, Any] = self._index["summary"] | {"folder": str(self.folder)}
            self.states: list[str] = self._index["states"]
            self.nodes: list[str] = list(self._index["components"])
            self.burn_in: int = self._index["burn_in"]
            self._shape = (self._index["recorded_trials"], self.summary["steps"])
        except (KeyError, TypeError):
            raise InputError(f"{self.folder / RUN_FILE}: is damaged") from None

    def __repr__(self) -> str:
        return f"<Result of {self.summary['scenario']}: {self.summary['status']}, in {self.folder}>"

    def table(self, name: str) -> Any:
        """A table of the run folder, as an Arrow table."""
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.parquet as pq

        if name not in _TABLES:
            raise InputError(f"a run has no table '{name}'; {suggest(name, _TABLES)}")
        path = self.folder / f"{name}.parquet"
        try:
            parts = sorted(path.glob("part-*.parquet")) if path.is_dir() else [path]
            table = pa.concat_tables([pq.ParquetFile(part).read() for part in parts])
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{path}: cannot be read: {'the run has none' if not path.exists() else error}") from None
        # A killed run may have written a table's last part, and not the run.json that announces it.
        trimmed = "step" in table.column_names and name != "events"
        return table.filter(pc.less(table["step"], self.summary["steps"])) if trimmed else table

    @cached_property
    def truth(self) -> Array:
        """[trial, step, state]"""
        return self._spread("truth", self.states, by_node=False)

    @cached_property
    def estimates(self) -> Array:
        """[trial, step, node, state]"""
        return self._spread("estimates", self.states)

    @cached_property
    def covariances(self) -> Array:
        """[trial, step, node, state, state]"""
        n = len(self.states)
        return self._spread("estimates", ["covariance"], n * n).reshape(*self._shape, len(self.nodes), n, n)

    @cached_property
    def readings(self) -> dict[str, Array]:
        """By node: [trial, step, component]"""
        sizes = list(self._index["components"].values())
        starts = np.cumsum([0, *sizes])
        values = np.full((*self._shape, starts[-1]), np.nan)
        if values.size:
            table = self.table("readings")
            column = starts[positions(table["node"], self.nodes)] + table["component"].to_numpy()
            values[table["trial"].to_numpy(), table["step"].to_numpy(), column] = table["value"].to_numpy()
        return dict(zip(self.nodes, np.split(values, starts[1:-1], axis=2), strict=True))

    @cached_property
    def packets(self) -> Any:
        """An Arrow table: trial, step, sender, receiver, fate, arrival_step, bytes."""
        return self.table("packets")

    def _spread(self, name: str, columns: list[str], width: int | None = None, by_node: bool = True) -> Array:
        values = np.full((*self._shape, *[len(self.nodes)] * by_node, width or len(columns)), np.nan)
        if values.size:
            table = self.table(name)
            index = [table["trial"].to_numpy(), table["step"].to_numpy()]
            index += [positions(table["node"], self.nodes)] if by_node else []
            if width:
                values[*index] = table[columns[0]].combine_chunks().flatten().to_numpy().reshape(-1, width)
            else:
                values[*index] = np.stack([table[column].to_numpy() for column in columns], axis=1)
        return values


def positions(column: Any, names: list[str]) -> Array:
    """For a column of names, the position of each in `names`."""
    import pyarrow as pa
    import pyarrow.compute as pc

    result: Array = pc.index_in(column, value_set=pa.array(names, pa.string())).to_numpy()
    return result


def load(folder: str | Path) -> Result:
    """Open a run folder."""
    return Result(folder)
