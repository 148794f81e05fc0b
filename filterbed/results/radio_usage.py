"""Sums up what the arbiter reports about the shared radio: latency, utilisation, currents and batteries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import brief
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.radio.contention import AirRow
from filterbed.protocol import messages
from filterbed.protocol.codec import to_array

_SECONDS_PER_HOUR = 3600
_MIN_LONG_SHARE = 0.01  # of the rounds; below it there is no warning


class RadioTotals:
    """The totals over all steps and trials. A figure is None until there is something to compute it from."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._seconds = self._busy_seconds = self._latency = 0.0
        self._arrivals = self._long_rounds = 0
        self._by_node = np.zeros((len(model.nodes), 3))  # as in `RadioUsage`

    def add(self, usage: messages.RadioUsage) -> Array:
        """Return the rows for the table `air`: the exchange, and then the fields of `AirRow`."""
        air = to_array(usage.air, (-1, 1 + len(AirRow._fields)))
        self._by_node += to_array(usage.by_node, self._by_node.shape)
        self._seconds += usage.seconds
        self._busy_seconds += usage.busy_seconds
        self._latency += usage.latency
        self._arrivals += usage.arrivals
        self._long_rounds += usage.long_rounds
        return air

    def summary(self) -> dict[str, Any]:
        return {
            "latency": _ratio(self._latency, self._arrivals),
            "utilisation": _ratio(self._busy_seconds, self._seconds),
        }

    def node_summary(self, node: int) -> dict[str, Any]:
        charge, powered_seconds, _ = self._by_node[node].tolist()
        summary = {"current": _ratio(charge, powered_seconds)}
        if battery := self._model.plan.nodes[node].battery:
            summary["lifetime"] = _ratio(_SECONDS_PER_HOUR * battery * powered_seconds, charge)
        return summary

    def diagnostics(self) -> Iterator[Diagnostic]:
        model = self._model
        if emptied := [name for name, trials in zip(model.names, self._by_node[:, 2], strict=True) if trials]:
            text = f"the battery of node {brief(emptied)} ran out during the run, and its radio was off from then on"
            yield Diagnostic(Code.BATTERY_EMPTY, text)
        assert model.period
        share = _ratio(self._long_rounds * model.period / model.rounds, self._seconds) or 0
        if share >= _MIN_LONG_SHARE:
            text = (
                f"the clocks are so far apart that in {share:.0%} of the rounds the frames reach into another round. "
                "Frames of different rounds never collide here, so a real network would lose more"
            )
            yield Diagnostic(Code.ROUNDS_OVERLAP, text)


def _ratio(total: float, count: float) -> float | None:
    return total / count if count else None
