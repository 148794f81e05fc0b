"""Joins the truth and the nodes' reports on the real-time clock, where a report may be late or never come."""

from collections import defaultdict

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.network.fates import Fate
from filterbed.protocol import messages
from filterbed.protocol.pace import Chunk
from filterbed.results.virtual_assembler import Observed, Sent, read_report, read_truth

_ONE_TRIAL = range(1)
_Row = tuple[int, int, int, int, bool]  # link, step, size, outcome, twice


class LiveAssembler:
    """A step is closed once, with the nodes that have reported it by then. The others count as down."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.closed = 0  # steps
        self.reported = [0] * len(model.names)  # the step after each node's latest report
        self._truths: dict[int, tuple[Array, list[Array]]] = {}
        self._estimates: defaultdict[int, dict[int, tuple[int, Array, Array]]] = defaultdict(dict)
        self._last_down = [-1] * len(model.names)
        self._settled: list[_Row] = []
        self._unconfirmed: dict[tuple[int, int], int] = {}  # sent, and not yet reported by the receiver
        self._unannounced: set[tuple[int, int]] = set()  # the other way round

    def add_truth(self, truth: messages.Truth) -> None:
        states, readings = read_truth(self._model, truth, _ONE_TRIAL)
        for row, x in enumerate(states):
            self._truths[truth.step + row] = (x, [y[row] for y in readings])

    def add_report(self, node: int, report: messages.Report) -> None:
        flags, x, P, sent = read_report(self._model, report, _ONE_TRIAL)
        for row, k in enumerate(range(report.step, report.step + len(flags))):
            self.reported[node] = k + 1
            if k >= self.closed:
                self._estimates[k][node] = (flags[row], x[row].T, P[row].T)
        for (link, step, size), (outcome,), (twice,) in zip(*(part.tolist() for part in sent[1:]), strict=True):
            key, from_sender = (link, step), self._model.links[link].sender == node
            if from_sender and outcome == -Fate.in_flight:
                if key not in self._unannounced:
                    self._unconfirmed[key] = size
                self._unannounced.discard(key)
                continue
            if not from_sender and self._unconfirmed.pop(key, None) is None:
                self._unannounced.add(key)
            self._settled.append((link, step, size, outcome, twice))

    def close(self, until: int) -> Observed | None:
        """Close the steps before `until`, as far as the truth is known."""
        model, first = self._model, self.closed
        while self.closed < until and self.closed in self._truths:
            self.closed += 1
        if not (steps := range(first, self.closed)):
            return None
        nodes, n = len(model.names), len(model.plant.states)
        flags = np.zeros((nodes, len(steps)), np.uint8)
        x, P = np.full((nodes, len(steps), 1, n), np.nan), np.full((nodes, len(steps), 1, n, n), np.nan)
        for row, k in enumerate(steps):
            for node, reported in self._estimates.pop(k, {}).items():
                flags[node, row], x[node, row], P[node, row] = reported
        for node, row in np.argwhere(flags & messages.LIVE == 0).tolist():
            self._last_down[node] = steps[row]
        truths = [self._truths.pop(k) for k in steps]
        readings = [np.array([truth[1][node] for truth in truths]) for node in range(nodes)]
        return Observed(Chunk(0, _ONE_TRIAL, steps), np.array([truth[0] for truth in truths]), readings, flags, x, P)

    def packets(self, final: bool = False) -> Sent:
        """The packets whose fate has been settled since the last call. At the end, that is all of them."""
        rows, self._settled = self._settled, []
        if final:
            for (link, step), size in self._unconfirmed.items():
                missed = self._last_down[self._model.links[link].receiver] >= step
                rows.append((link, step, size, -(Fate.down if missed else Fate.in_flight), False))
            self._unconfirmed = {}
        table = np.array(rows, "<i4").reshape(-1, 5)
        return Sent(_ONE_TRIAL, table[:, :3], table[:, 3:4], table[:, 4:5] > 0)
