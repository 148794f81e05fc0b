from collections.abc import Iterator
from pathlib import Path

from filterbed.inputs.table import column_key
from filterbed.linalg import Array
from filterbed.network.draws import Draws
from filterbed.network.loss.base import Loss
from filterbed.network.trace import Trace

_ARRIVED = ("delivered", "received", "arrived", "success")


class RecordedLoss(Trace, Loss):
    """A column of 0 and 1. A 1 means lost, unless the column is named like `delivered` or `received`."""

    words = ("lost", "loss", "drop", *_ARRIVED)

    def read(self, path: Path, period: float | None) -> Array:
        table, name = self._open(path)
        values = table.column(name, missing_allowed=False)
        table.require((values == 0) | (values == 1), f"the column '{name}' must hold 0 or 1")
        counts_arrivals = column_key(name).removeprefix("is").startswith(_ARRIVED)
        if counts_arrivals:
            return 1 - values
        return values

    def hits(self, draws: Draws) -> Iterator[Array]:
        return (tile > 0 for tile in self.play(draws))

    def rate(self, draws: Draws) -> float:
        return float(self.values(draws).mean())
