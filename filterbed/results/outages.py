"""What befell the nodes from outside the timeline: a kill, a pause, a hung filter, or a real network that failed."""

import math
from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from filterbed.errors import brief
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.protocol.messages import MISSED_READING
from filterbed.results.reported_steps import ReportedSteps

Trouble = Literal["down", "without readings", "unreachable"]

_MOST_LISTED = 50  # the longest ones
_FEWEST_MISSED_READINGS = 3  # in a row; a busy machine makes single ones late
_RESTART_SECONDS = 2.0  # after a crash of the timeline, a new process may take this long to be ready


class Outage(NamedTuple):
    start: int
    end: int  # the first step without it
    label: str
    nodes: list[str]


class OutageLog:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._steps = 0
        self.steps_down = np.zeros(len(model.nodes), int)  # for any cause, the timeline too
        self.missed_readings = np.zeros(len(model.nodes), int)  # while it was live
        self._spans: defaultdict[tuple[Trouble, int], list[range]] = defaultdict(list)  # by trouble and node

    def add_steps(self, reported: ReportedSteps) -> None:
        """Outages are the same in every trial, so only the first block counts."""
        if reported.chunk.block > 0:
            return
        steps = np.array(reported.chunk.steps)
        self._steps = reported.chunk.steps.stop
        down = ~reported.live
        missed = reported.live & (reported.flags & MISSED_READING > 0)
        self.steps_down += down.sum(axis=1)
        self.missed_readings += missed.sum(axis=1)
        for node in np.flatnonzero(down.any(axis=1)).tolist():
            self._add_steps("down", node, steps[down[node] & ~self._model.is_crashed(node, steps)])
        for node in np.flatnonzero(missed.any(axis=1)).tolist():
            self._add_steps("without readings", node, steps[missed[node]])

    def add(self, trouble: Trouble, node: int, steps: range) -> None:
        """For one trouble and node, spans come in order. Those that touch are joined."""
        spans = self._spans[trouble, node]
        if spans and steps.start <= spans[-1].stop:
            spans[-1] = range(spans[-1].start, max(steps.stop, spans[-1].stop))
        else:
            spans.append(steps)

    def outages(self) -> list[Outage]:
        """In order of their start. Nodes that met the same trouble in the same steps share one."""
        nodes_by_span: defaultdict[tuple[int, int, Trouble], list[str]] = defaultdict(list)
        for (trouble, node), spans in sorted(self._spans.items()):
            for span in spans:
                if span.start < self._steps and self._is_worth_naming(trouble, node, span):
                    nodes_by_span[span.start, min(span.stop, self._steps), trouble].append(self._model.names[node])
        outages = [
            Outage(start, end, f"node {brief(nodes)} {trouble}", nodes)
            for (start, end, trouble), nodes in nodes_by_span.items()
        ]
        outages.sort(key=lambda outage: outage.start - outage.end)
        return sorted(outages[:_MOST_LISTED])

    def _add_steps(self, trouble: Trouble, node: int, steps: Array) -> None:
        for k in steps.tolist():
            self.add(trouble, node, range(k, k + 1))

    def _is_worth_naming(self, trouble: Trouble, node: int, span: range) -> bool:
        if trouble == "without readings":
            return len(span) >= _FEWEST_MISSED_READINGS
        follows_a_crash = trouble == "down" and self._model.is_crashed(node, np.array(span.start - 1))
        if follows_a_crash and span.stop < self._steps:
            return len(span) > math.ceil(_RESTART_SECONDS / (self._model.period or 1))
        return True
