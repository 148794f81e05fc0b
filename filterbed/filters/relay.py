"""Floods readings, and filters them in sampling order."""

import math
from collections import deque
from typing import Annotated

import numpy as np
from pydantic import Field

from filterbed.filters.base import Estimate, Filter, Packet
from filterbed.filters.conditions import Condition
from filterbed.filters.sequential import SequentialFilter, correlation_refusal
from filterbed.inputs import values
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.channel import schedule_share, survival_rate, typical_delays

_SPARE_STEPS = 4  # of the default window, for packets that are lost and sent again
_MOST_HOPS = 6
_LONGEST_DEFAULT = 64


class Relay(Filter):
    """Passes on every recent reading it knows, and rewinds when an old one arrives; spends bytes for accuracy."""

    class Options(values.Options):
        window: Annotated[values.Count, Field(le=10_000)] | None = None
        """How many steps a reading is kept and passed on; by default enough to cross the network."""

    batched = True
    sends = needs = ("recent_readings",)
    _guaranteed_under = frozenset(Condition) - {Condition.TRIGGER, Condition.CHOSEN_COMPONENTS, Condition.SENSOR_FAULT}

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        return correlation_refusal(model)

    def setup(self) -> None:
        model, node, _ = self._place
        self._window = self.options.window or default_window(model)
        self._filter = SequentialFilter(model, sorted(_upstream(model, node, self._window)))
        self._known = np.full((len(self.x), self._window, self._filter.width), np.nan)  # the last row is now
        self._predictions: deque[Estimate] = deque(maxlen=self._window)  # of the same steps
        self._columns: dict[str, tuple[Array, Array]] = {}

    def message(self, k: int, y: Array) -> dict[str, Array]:
        self._predictions.append((self.x, self.P))
        self._known[:, :-1] = self._known[:, 1:]
        self._known[:, -1] = np.nan
        self._known[:, -1, self._filter.columns[self._place.node]] = y
        return {"recent_readings": self._known}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        rewind = min(max((self._learn(k, packet) for packet in packets), default=0), len(self._predictions) - 1)
        for age in range(rewind, -1, -1):
            estimate, self._next = self._filter.step(k - age, self._predictions[-1 - age], self._known[:, -1 - age])
            if age:
                self._predictions[-age] = self._next
        return estimate

    def predict(self, k: int) -> Estimate:
        return self._next

    def _learn(self, k: int, packet: Packet) -> int:
        """Take in what is new, and return the age of the oldest such reading."""
        told, delay = packet["recent_readings"], k - packet.sent
        rows = min(told.shape[1], self._window - delay)
        if rows <= 0:
            return 0
        theirs, ours = self._shared_columns(packet.sender, told.shape[1])
        overlap = self._known[:, self._window - delay - rows : self._window - delay]
        told, known = told[:, -rows:, theirs], overlap[..., ours]
        new = np.isnan(known) & ~np.isnan(told) & packet.arrived[:, None, None]
        if not new.any():
            return 0
        overlap[..., ours] = np.where(new, told, known)
        return delay + rows - 1 - int(new.any(axis=(0, 2)).argmax())

    def _shared_columns(self, sender: str, window: int) -> tuple[Array, Array]:
        if sender not in self._columns:
            model, own = self._place.model, self._filter.columns
            theirs = SequentialFilter(model, sorted(_upstream(model, model.names.index(sender), window))).columns
            pairs = [(np.r_[theirs[node]], np.r_[own[node]]) for node in theirs if node in own]
            self._columns[sender] = (np.concatenate([p[0] for p in pairs]), np.concatenate([p[1] for p in pairs]))
        return self._columns[sender]


def _upstream(model: Model, node: int, most_hops: int) -> dict[int, int]:
    """The nodes whose readings can reach this one, each with its number of hops."""
    hops, frontier = {node: 0}, {node}
    for hop in range(1, most_hops + 1):
        frontier = {link.sender for reached in frontier for link in model.incoming[reached]} - set(hops)
        if not frontier:
            break
        hops |= dict.fromkeys(frontier, hop)
    return hops


def default_window(model: Model) -> int:
    """The longest path, at the slowest link's usual delay plus the wait to get through, with steps to spare."""
    nodes = range(0, len(model.names), -(-len(model.names) // 16))
    hops = max(max(_upstream(model, node, _MOST_HOPS).values()) for node in nodes)
    delays = {repr(faults.get("delay")): faults for faults in model.plan["profiles"]}
    delay = max((np.quantile(typical_delays(model, faults), 0.9) for faults in delays.values()), default=0)
    rates = [survival_rate(model, faults) for faults in model.plan["profiles"]]
    survival = np.median([rates[profile] for *_, profile in model.plan["links"]] or [1])
    wait = 1 / max(schedule_share(model) * survival, 1 / _LONGEST_DEFAULT)
    return min(math.ceil(hops * (delay + wait)) + _SPARE_STEPS, _LONGEST_DEFAULT)
