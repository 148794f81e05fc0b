"""The recent past of a run, for the live page: a bounded number of points, and what each link has lately lost.

It covers the first block of trials. Errors are means over that block, and states are those of its first trial.
The run's thread adds to it while the page's thread reads.
"""

import math
import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import LinkChange, Partition
from filterbed.model.model import Model
from filterbed.model.positions import place_of_the_plant
from filterbed.network.fates import Fate
from filterbed.results.confidence_intervals import mean_known
from filterbed.results.positions import Positions
from filterbed.results.reported_steps import ReportedSteps

LOSS_WINDOW = 30  # steps
UNKNOWN_LOSS = 255  # in place of a percentage: nothing was sent
OUT_OF_RANGE = 254
CUT = 253

_SECONDS_SHOWN = 60  # on the real-time clock; on the virtual one it is the whole run
_MOST_POINTS = 600
_FEWEST_POINTS = 100
_MOST_NUMBERS = 600_000  # in all points together
_MOST_STATES = 12
_MISSED = [Fate.lost, Fate.collided, Fate.cut, Fate.overflow, Fate.corrupted, Fate.down]


class Recent(NamedTuple):
    """Points are float64: the step; the truth; for each node its error, bound and estimate; x, y of each that moves."""

    so_far: int  # how many points there have been
    points: list[bytes]
    losses: bytes  # uint8 [link]


class RecentHistory:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.geography = Positions(model)
        plan = model.plan
        by_interest = dict.fromkeys([*place_of_the_plant(plan), *plan.scored, *range(len(plan.plant.states))])
        self.states = sorted(list(by_interest)[:_MOST_STATES])
        self.span = model.steps
        if plan.is_realtime and model.period:
            self.span = min(self.span, max(math.ceil(_SECONDS_SHOWN / model.period), _FEWEST_POINTS))
        numbers_in_a_point = len(model.nodes) * (2 + len(self.states))
        points = max(min(_MOST_NUMBERS // numbers_in_a_point, _MOST_POINTS), _FEWEST_POINTS)
        self.stride = math.ceil(self.span / points)  # steps in a point

        self._last_step = model.steps - 1
        self._unfinished: list[Array] = []  # [node, (error, bound)] of each step of the next point
        self._counts: deque[tuple[int, Array]] = deque()  # the ledger's, with their step
        self._counts.append((0, np.zeros((len(model.links), len(Fate)), np.int64)))
        self._lock = threading.Lock()
        self._points: deque[bytes] = deque(maxlen=math.ceil(self.span / self.stride) + 1)
        self._count = 0
        self._losses = bytes([UNKNOWN_LOSS]) * len(model.links)

    def add(self, reported: ReportedSteps, measures: Array, counts: Array) -> None:
        """`measures` is [step, node, (error, bound)], and `counts` is [link, fate] over the run so far."""
        if reported.chunk.block > 0:
            return
        points = []
        for row, k in enumerate(reported.chunk.steps):
            self._unfinished.append(measures[row])
            if len(self._unfinished) == self.stride or k == self._last_step:
                points.append(self._point(reported, row))
                self._unfinished.clear()
        losses = self._recent_losses(reported.chunk.steps.stop, counts)
        with self._lock:
            self._points.extend(points)
            self._count += len(points)
            self._losses = losses

    def since(self, count: int) -> Recent:
        """With the points after so many, as far as they are still kept."""
        with self._lock:
            points = list(self._points)
            return Recent(self._count, points[max(len(points) - (self._count - count), 0) :], self._losses)

    def _point(self, reported: ReportedSteps, row: int) -> bytes:
        k, truth = reported.chunk.steps[row], reported.truth[row, 0]
        of_nodes = np.hstack([mean_known(np.array(self._unfinished), 0), reported.estimates[:, row, 0][:, self.states]])
        places = self.geography.positions_at(k, truth[None])[0, :, :2]
        return np.concatenate([[k], truth[self.states], of_nodes.ravel(), places.ravel()]).astype("<f8").tobytes()

    def _recent_losses(self, step: int, counts: Array) -> bytes:
        self._counts.append((step, counts.copy()))
        while self._counts[1][0] <= step - LOSS_WINDOW:
            self._counts.popleft()
        recent = counts - self._counts[0][1]
        missed = recent[:, _MISSED].sum(axis=1)
        transmitted = missed + recent[:, Fate.delivered]
        percent = np.rint(100 * missed / np.maximum(transmitted, 1))
        silent = np.where(recent[:, Fate.out_of_range] > 0, OUT_OF_RANGE, UNKNOWN_LOSS)
        losses = np.where(transmitted > 0, percent, silent).astype(np.uint8)
        losses[self._cut_links(step - 1)] = CUT  # at once, where a mean would take its time
        return losses.tobytes()

    def _cut_links(self, step: int) -> list[int]:
        links: list[int] = []
        for fault in self._model.faults:
            if not fault.start <= step < fault.end:
                continue
            if isinstance(fault, LinkChange) and fault.cuts:
                links += fault.links
            elif isinstance(fault, Partition):
                links += [link.number for link in self._model.links if fault.separates(link.sender, link.receiver)]
        return links
