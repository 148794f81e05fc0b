"""Joins the truth and the nodes' reports on the real-time clock, where a report may be late or never come."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.fate_codes import Fate
from filterbed.protocol import messages
from filterbed.protocol.chunks import Chunk
from filterbed.results.reported_steps import ReportedSteps, SentPackets, read_report, read_truth

_ONE_TRIAL = range(1)


class _PlantStep(NamedTuple):
    state: Array  # [trial, state]
    readings: list[Array]  # for each node: [leading trials, component]


class _NodeStep(NamedTuple):
    flags: int
    x: Array  # [trial, state]
    P: Array  # [trial, state, state]


class _PacketRecord(NamedTuple):
    link: int
    exchange: int
    size: int
    outcome: int
    twice: bool


class RealtimeAssembler:
    """Buffers the truth and the reports until the coordinator closes their steps.

    A step is closed once, with the nodes that have reported it by then. The others count as down at that step.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.steps_closed = 0
        self.reported = [0] * len(model.nodes)  # the step after each node's latest report
        self._plant_steps: dict[int, _PlantStep] = {}
        self._node_steps: defaultdict[int, dict[int, _NodeStep]] = defaultdict(dict)  # by step, then by node
        self._last_down = [-1] * len(model.nodes)  # the latest closed step at which each node was not live
        self._last_unreachable = [-1] * len(model.nodes)

        # A packet that goes on the wire is reported by both ends, in either order. These are by link and exchange.
        self._only_from_sender: dict[tuple[int, int], _PacketRecord] = {}
        self._only_from_receiver: set[tuple[int, int]] = set()
        self._settled: list[_PacketRecord] = []

    def add_truth(self, truth: messages.Truth) -> None:
        states, readings = read_truth(self._model, truth, _ONE_TRIAL)
        for row, state in enumerate(states):
            if truth.step + row >= self.steps_closed:  # after an injection, the plant resends some steps
                self._plant_steps[truth.step + row] = _PlantStep(state, [y[row] for y in readings])

    def add_report(self, node: int, report: messages.Report) -> None:
        flags, x, P, packets = read_report(self._model, report, _ONE_TRIAL)
        for row in range(len(flags)):
            k = report.step + row
            self.reported[node] = k + 1
            if k >= self.steps_closed:
                self._node_steps[k][node] = _NodeStep(flags[row], x[row].T, P[row].T)
        columns = (packets.links, packets.exchanges, packets.sizes, packets.outcomes[:, 0], packets.twice[:, 0])
        for record in zip(*(column.tolist() for column in columns), strict=True):
            self._add_packet(node, _PacketRecord(*record))

    def _add_packet(self, reporter: int, packet: _PacketRecord) -> None:
        key = (packet.link, packet.exchange)
        if reporter != self._model.links[packet.link].sender:  # the receiver's record is authoritative
            self._settled.append(packet)
            if self._only_from_sender.pop(key, None) is None:
                self._only_from_receiver.add(key)
        elif packet.outcome != -Fate.in_flight:  # it never went on the wire
            self._settled.append(packet)
        elif key in self._only_from_receiver:
            self._only_from_receiver.remove(key)
        else:
            self._only_from_sender[key] = packet

    def is_unanswered(self, link: int, step: int) -> bool:
        """Whether the sender has put a packet of that step on the wire, and the receiver has not reported it."""
        rounds = self._model.rounds
        return any((link, step * rounds + round) in self._only_from_sender for round in range(rounds))

    def was_down_since(self, node: int, step: int) -> bool:
        return self._last_down[node] >= step

    def mark_unreachable(self, node: int) -> None:
        """Count the node as unreachable up to its latest report."""
        self._last_unreachable[node] = self.reported[node]

    def close_steps(self, until: int) -> ReportedSteps | None:
        """Close and return the steps before `until` whose truth has arrived. Returns None if there are none."""
        first = self.steps_closed
        while self.steps_closed < until and self.steps_closed in self._plant_steps:
            self.steps_closed += 1
        steps = range(first, self.steps_closed)
        if not steps:
            return None

        nodes, n = len(self._model.nodes), self._model.plant.size
        plant_steps = [self._plant_steps.pop(k) for k in steps]
        reported = ReportedSteps(
            chunk=Chunk(0, _ONE_TRIAL, steps),
            truth=np.array([step.state for step in plant_steps]),
            readings=[np.array([step.readings[node] for step in plant_steps]) for node in range(nodes)],
            flags=np.zeros((nodes, len(steps)), np.uint8),
            estimates=np.full((nodes, len(steps), 1, n), np.nan),
            covariances=np.full((nodes, len(steps), 1, n, n), np.nan),
        )
        for row, k in enumerate(steps):
            for node, step in self._node_steps.pop(k, {}).items():
                reported.flags[node, row] = step.flags
                reported.estimates[node, row] = step.x
                reported.covariances[node, row] = step.P
        for node, row in np.argwhere(~reported.live).tolist():
            self._last_down[node] = steps[row]
        return reported

    def settle_unreported_packets(self) -> None:
        """At the end of the run: settle the packets that no receiver has reported."""
        for packet in self._only_from_sender.values():
            receiver = self._model.links[packet.link].receiver
            step = packet.exchange // self._model.rounds
            if max(self._last_down[receiver], self._last_unreachable[receiver]) >= step:
                packet = packet._replace(outcome=-Fate.down)
            self._settled.append(packet)
        self._only_from_sender.clear()

    def take_packets(self) -> SentPackets:
        """Return the packets whose fate has been settled since the last call."""
        table = np.array(self._settled, "<i4").reshape(-1, len(_PacketRecord._fields))
        self._settled.clear()
        links, exchanges, sizes, outcomes, twice = table.T
        return SentPackets(_ONE_TRIAL, links, exchanges, sizes, outcomes[:, None], twice[:, None] > 0)
