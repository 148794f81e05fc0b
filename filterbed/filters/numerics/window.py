"""The readings of the last few steps that a node knows, its own and those passed on. `relay` and `hybrid` share it."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from filterbed.filters.base import FilterContext, Packet
from filterbed.filters.numerics.sequential import Filtered, SequentialFilter, correlation_refusal
from filterbed.inputs.scalars import is_kind
from filterbed.linalg import Array
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.network.link_statistics import median_survival_rate, schedule_share, typical_delays

# For the default length.
_SPARE_STEPS = 4  # for packets that are lost and sent again
_MOST_HOPS = 6
NODES_SAMPLED = 16
_LONGEST_DEFAULT = 64


class _Neighbour(NamedTuple):
    filter: SequentialFilter  # of the readings in its table
    # Where the components that both it and this node keep stand in their two tables.
    theirs: list[int]
    ours: list[int]


class Window:
    def __init__(self, place: FilterContext, length: int, hops_in_a_step: int, unscented: bool) -> None:
        self._model = place.model
        self._node = place.node
        self._length = length
        self._hops_in_a_step = hops_in_a_step
        self._unscented = unscented
        self._filter = self._filter_within_reach(place.node, length)
        self._neighbours: dict[str, _Neighbour] = {}
        # [trial, step of the window, component]: the last step is now, and NaN is unknown.
        self.readings = np.full((len(place.trials), length, self._filter.width), np.nan)
        self.predictions: deque[Estimate] = deque(maxlen=length)  # of the same steps, as far back as there are any

    def advance(self, prediction: Estimate, y: Array) -> None:
        """By one step, of which this is the prediction and the node's own reading."""
        self.predictions.append(prediction)
        self.readings[:, :-1] = self.readings[:, 1:]
        self.readings[:, -1] = np.nan
        self.readings[:, -1, self._filter.columns[self._node]] = y

    def learn(self, k: int, packets: Iterable[Packet], field: str) -> int:
        """Take in what is new in the neighbours' tables, and return the age of the oldest such reading."""
        return max((self._learn(k, packet, packet[field]) for packet in packets), default=0)

    def filter_again(self, k: int, oldest: int) -> Filtered:
        """From the prediction of that age, or from the oldest that there is, up to step k."""
        for age in range(min(oldest, len(self.predictions) - 1), -1, -1):
            filtered = self._filter.step(k - age, self.predictions[-1 - age], self.readings[:, -1 - age])
            if age > 0:
                self.predictions[-age] = filtered.prediction
        return filtered

    def filter_of(self, sender: str, their_length: int) -> SequentialFilter:
        """For the rows of that neighbour's table."""
        return self._neighbour(sender, their_length).filter

    def _learn(self, k: int, packet: Packet, told: Array) -> int:
        their_length = told.shape[1]
        delay = k - packet.sent
        stop = self._length - delay  # their last step is the one before this in our window
        overlap = min(their_length, stop)
        if overlap <= 0:
            return 0
        _, theirs, ours = self._neighbour(packet.sender, their_length)
        our_steps = self.readings[:, stop - overlap : stop]
        told = told[:, -overlap:, theirs]
        known = our_steps[..., ours]
        new = np.isnan(known) & ~np.isnan(told) & packet.arrived[:, None, None]
        if not new.any():
            return 0
        our_steps[..., ours] = np.where(new, told, known)
        first_new_step = int(new.any(axis=(0, 2)).argmax())
        return delay + overlap - 1 - first_new_step

    def _neighbour(self, sender: str, their_length: int) -> _Neighbour:
        if sender not in self._neighbours:
            neighbour = _Neighbour(self._filter_within_reach(self._model.names.index(sender), their_length), [], [])
            for node, theirs in neighbour.filter.columns.items():
                if ours := self._filter.columns.get(node):
                    neighbour.theirs.extend(range(theirs.start, theirs.stop))
                    neighbour.ours.extend(range(ours.start, ours.stop))
            self._neighbours[sender] = neighbour
        return self._neighbours[sender]

    def _filter_within_reach(self, node: int, length: int) -> SequentialFilter:
        """Readings from further away have left the window before they come."""
        within_reach = upstream(self._model, node, length * self._hops_in_a_step)
        return SequentialFilter(self._model, sorted(within_reach), self._unscented)


def window_refusal(model: Model, node: int) -> str | None:
    """As `Filter._refusal`."""
    if model.correlated and model.plan.nodes[node].states:
        return "handles correlated noises only on nodes that estimate all states"
    unscented = is_kind(model.plan.nodes[node].filter.options.get("linearisation"), "unscented")
    return correlation_refusal(model, unscented)


def upstream(model: Model, node: int, most_hops: int) -> dict[int, int]:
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
    sampled = model.nodes[:: math.ceil(len(model.nodes) / NODES_SAMPLED)]
    hops = max(max(upstream(model, node, _MOST_HOPS).values()) for node in sampled)
    if plan.reach is not None:  # all are linked, but few may be in range at once
        hops = min(len(model.nodes) - 1, _MOST_HOPS)

    one_for_each_delay = {repr(faults.delay): faults for faults in plan.profiles}
    usual_delays = [np.quantile(typical_delays(plan, faults), 0.9) for faults in one_for_each_delay.values()]
    delay = max(usual_delays, default=0)

    wait = 1 / max(schedule_share(plan) * median_survival_rate(plan), 1 / _LONGEST_DEFAULT)
    return min(math.ceil(hops * (delay + wait)) + _SPARE_STEPS, _LONGEST_DEFAULT)
