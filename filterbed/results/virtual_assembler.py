"""Joins the plant's truth and the nodes' reports into whole stretches of a run on the virtual clock."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.protocol import messages
from filterbed.protocol.codec import to_array
from filterbed.protocol.pace import Chunk, Pace


class Observed(NamedTuple):
    chunk: Chunk
    truth: Array  # [step, trial, state]
    readings: list[Array]  # for each node: [step, leading trials, component]
    flags: Array  # [node, step]
    estimates: Array  # [node, step, trial, state]; NaN where the node is not live
    covariances: Array


class Sent(NamedTuple):
    """Packets, a row for each link and step."""

    trials: range
    rows: Array  # [row, (link, step, size)]
    outcomes: Array  # [row, trial]
    twice: Array


def read_truth(model: Model, message: messages.Truth, trials: range) -> tuple[Array, list[Array]]:
    states = to_array(message.states, (-1, len(trials), len(model.plant.states)))
    shapes = [(len(states), model.trials_with_readings(trials), len(node["bias"])) for node in model.plan["nodes"]]
    return states, [to_array(data, shape) for data, shape in zip(message.readings, shapes, strict=True)]


def read_report(model: Model, report: messages.Report, trials: range) -> tuple[Array, Array, Array, Sent]:
    """Flags, estimates and covariances with their axes as on the wire, and packets."""
    n, flags = len(model.plant.states), np.frombuffer(report.flags, np.uint8)
    rows = to_array(report.packets, (-1, 3), "<i4")
    shape = (len(rows), len(trials))
    return (
        flags,
        to_array(report.estimates, (len(flags), n, len(trials))),
        to_array(report.covariances, (len(flags), n, n, len(trials))),
        Sent(trials, rows, to_array(report.outcomes, shape, "<i4"), to_array(report.twice, shape, "u1") > 0),
    )


class Assembler:
    def __init__(self, model: Model) -> None:
        self._model, self.pace = model, Pace(model)
        self.done = 0  # chunks
        self._truths: dict[tuple[int, int], messages.Truth] = {}
        self._reports: defaultdict[tuple[int, int], dict[int, messages.Report]] = defaultdict(dict)

    @property
    def finished(self) -> bool:
        return self.done == len(self.pace)

    def add_truth(self, truth: messages.Truth) -> None:
        self._truths[truth.block, truth.step] = truth

    def add_report(self, node: int, report: messages.Report) -> None:
        if report.flags:
            self._reports[report.block, report.step][node] = report

    def awaited(self) -> list[int]:
        """Who has yet to deliver the oldest open chunk; -1 is the plant."""
        chunk = self.pace[self.done]
        key = (chunk.block, chunk.steps.start)
        return [-1] * (key not in self._truths) + [
            i for i in range(len(self._model.names)) if i not in self._reports[key]
        ]

    def complete(self) -> Iterator[tuple[Observed, Sent]]:
        """The chunks that all have delivered. After a stop the last one is as long as its shortest report."""
        while not self.finished:
            chunk = self.pace[self.done]
            key = (chunk.block, chunk.steps.start)
            if key not in self._truths or len(self._reports[key]) < len(self._model.names):
                return
            truth, readings = read_truth(self._model, self._truths.pop(key), chunk.trials)
            reports = [
                read_report(self._model, each, chunk.trials) for _, each in sorted(self._reports.pop(key).items())
            ]
            length = min(len(report[0]) for report in reports)
            flags, x, P = (np.array([report[part][:length] for report in reports]) for part in (0, 1, 2))
            x, P = x.swapaxes(2, 3), P.swapaxes(2, 4)
            rows, outcomes, twice = (np.concatenate([report[3][part] for report in reports]) for part in (1, 2, 3))
            kept = rows[:, 1] < chunk.steps.start + length
            self.done += length == len(chunk.steps)
            yield (
                Observed(
                    chunk._replace(steps=chunk.steps[:length]),
                    truth[:length],
                    [y[:length] for y in readings],
                    flags,
                    x,
                    P,
                ),
                Sent(chunk.trials, rows[kept], outcomes[kept], twice[kept]),
            )
