"""Floods readings, and filters them in sampling order.

A node keeps all readings that it knows of the last `window` steps, and sends them all in every step. When it learns of
one that is a steps old, it goes back to its prediction of step k - a, and filters again from there:

    for j = k - a, ..., k:    estimate(j), prediction(j + 1) = filter(prediction(j), the known readings of step j)

`SequentialFilter` is that filter, and holds its equations. No estimate is ever sent, so nothing can count twice.
"""

import math
from collections import deque
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from filterbed.filters.base import Packet
from filterbed.filters.conditions import EXACT_MODEL, Condition
from filterbed.filters.general import GeneralFilter, GeneralOptions
from filterbed.filters.sequential import SequentialFilter, correlation_refusal
from filterbed.inputs import values
from filterbed.inputs.scalars import is_kind
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.model.pairs import Estimate
from filterbed.network.long_run import schedule_share, survival_rate, typical_delays

# For the default window.
_SPARE_STEPS = 4  # for packets that are lost and sent again
_MOST_HOPS = 6
_NODES_SAMPLED = 16  # to find the longest path
_LONGEST_DEFAULT = 64


class _SharedColumns(NamedTuple):
    """Where the components that both a sender and this node keep stand in their two tables of readings."""

    theirs: list[int]
    ours: list[int]


class Relay(GeneralFilter):
    """Passes on every recent reading it knows, and rewinds when an old one arrives; spends bytes for accuracy."""

    class Options(GeneralOptions):
        window: Annotated[values.Count, Field(le=10_000)] | None = None
        """How many steps a reading is kept and passed on; by default enough to cross the network."""

    sends = needs = ("recent_readings",)
    _guaranteed_under = EXACT_MODEL - {Condition.TRIGGER, Condition.CHOSEN_COMPONENTS, Condition.SENSOR_FAULT}

    @classmethod
    def _refusal(cls, model: Model, node: int) -> str | None:
        if model.correlated and model.plan.nodes[node].states:
            return "handles correlated noises only on nodes that estimate all states"
        unscented = is_kind(model.plan.nodes[node].filter.options.get("linearisation"), "unscented")
        return correlation_refusal(model, unscented)

    def setup(self) -> None:
        model, node, *_ = self._place
        self._window: int = self.options.window or default_window(model)
        self._filter = _filter_within_reach(model, node, self._window, self._linearises_unscented)
        # [trial, step of the window, component]: the last step is now, and NaN is unknown.
        self._known = np.full((len(self.x), self._window, self._filter.width), np.nan)
        self._predictions: deque[Estimate] = deque(maxlen=self._window)  # of the same steps
        self._shared: dict[str, _SharedColumns] = {}

    def message(self, k: int, y: Array) -> dict[str, Array]:
        self._predictions.append(Estimate(self.x, self.P))
        self._known[:, :-1] = self._known[:, 1:]
        self._known[:, -1] = np.nan
        self._known[:, -1, self._filter.columns[self._place.node]] = y
        return {"recent_readings": self._known}

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        oldest_news = 0
        for packet in packets:
            oldest_news = max(oldest_news, self._learn(k, packet))
        rewind = min(oldest_news, len(self._predictions) - 1)  # no further than to the node's own start
        for age in range(rewind, -1, -1):
            estimate, self._next = self._filter.step(k - age, self._predictions[-1 - age], self._known[:, -1 - age])
            if age > 0:
                self._predictions[-age] = self._next
        return estimate

    def predict(self, k: int) -> Estimate:
        return self._next

    def _learn(self, k: int, packet: Packet) -> int:
        """Take in what is new, and return the age of the oldest such reading."""
        told = packet["recent_readings"]
        their_window = told.shape[1]
        delay = k - packet.sent
        stop = self._window - delay  # their last step is the one before this in our window
        overlap = min(their_window, stop)
        if overlap <= 0:
            return 0
        theirs, ours = self._shared_columns(packet.sender, their_window)
        our_steps = self._known[:, stop - overlap : stop]
        told = told[:, -overlap:, theirs]
        known = our_steps[..., ours]
        new = np.isnan(known) & ~np.isnan(told) & packet.arrived[:, None, None]
        if not new.any():
            return 0
        our_steps[..., ours] = np.where(new, told, known)
        first_new_step = int(new.any(axis=(0, 2)).argmax())
        return delay + overlap - 1 - first_new_step

    def _shared_columns(self, sender: str, their_window: int) -> _SharedColumns:
        if sender not in self._shared:
            model = self._place.model
            their_filter = _filter_within_reach(model, model.names.index(sender), their_window)
            shared = _SharedColumns([], [])
            for node, theirs in their_filter.columns.items():
                if ours := self._filter.columns.get(node):
                    shared.theirs.extend(range(theirs.start, theirs.stop))
                    shared.ours.extend(range(ours.start, ours.stop))
            self._shared[sender] = shared
        return self._shared[sender]


def _filter_within_reach(model: Model, node: int, window: int, unscented: bool = False) -> SequentialFilter:
    """A reading makes one hop in a step, so those from further than `window` hops never come."""
    return SequentialFilter(model, sorted(_upstream(model, node, window)), unscented)


def _upstream(model: Model, node: int, most_hops: int) -> dict[int, int]:
    """The nodes whose readings can reach this one, each with its number of hops."""
    hops = {node: 0}
    frontier = {node}
    for hop in range(1, most_hops + 1):
        frontier = {sender for reached in frontier for sender in model.senders(reached)} - set(hops)
        if not frontier:
            break
        hops |= dict.fromkeys(frontier, hop)
    return hops


def default_window(model: Model) -> int:
    """The longest path, at the slowest link's usual delay plus the wait to get through, with steps to spare."""
    plan = model.plan
    sampled = model.nodes[:: math.ceil(len(model.nodes) / _NODES_SAMPLED)]
    hops = max(max(_upstream(model, node, _MOST_HOPS).values()) for node in sampled)

    one_for_each_delay = {repr(faults.delay): faults for faults in plan.profiles}
    usual_delays = [np.quantile(typical_delays(plan, faults), 0.9) for faults in one_for_each_delay.values()]
    delay = max(usual_delays, default=0)

    survival_by_profile = [survival_rate(plan, faults) for faults in plan.profiles]
    survival = np.median([survival_by_profile[link.profile] for link in plan.links] or [1])
    wait = 1 / max(schedule_share(plan) * survival, 1 / _LONGEST_DEFAULT)
    return min(math.ceil(hops * (delay + wait)) + _SPARE_STEPS, _LONGEST_DEFAULT)
