"""One directed link: what becomes of each packet, in each trial.

A packet meets, in this order: the schedule, cuts, the queue, loss, delay, corruption and duplication. Each
of them draws from a stream of its own, whether or not a packet is sent, so changing one moves no other.
"""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Link, Model
from filterbed.network import registry as kinds
from filterbed.network.bandwidth import Queue
from filterbed.network.draws import Draws
from filterbed.network.fates import LONGEST_DELAY, Fate
from filterbed.randomness import TILE, Stream

_SAMPLE_TRIALS = 2048  # for a long-run figure that has no formula


class Verdict(NamedTuple):
    outcomes: Array  # int32: see `fates`
    damaged: Array | None  # the trials in which a bit is flipped
    twice: Array | None  # the trials in which a second copy arrives


def draws_for(model: Model, trials: range, first_tile: int, *purpose: str) -> Draws:
    stream = Stream(model.seed, trials, *purpose)
    return Draws(stream, len(trials), first_tile, model.period, model.plan["traces"])


class Channel:
    """The sending end of a link. Steps must come in rising order."""

    def __init__(self, model: Model, link: Link, trials: range) -> None:
        self._model, self._link, self._trials = model, link, trials
        self._processes: dict[str, tuple[Iterator[Array], int, Array]] = {}
        self._queues: dict[str, Queue] = {}
        self._tile = -1
        self._timeline: list[dict[str, Any]] | None = None

    def send(self, k: int, size: int, gate: Array | None) -> Verdict:
        """`gate` holds the sender's own verdict: 0 where it transmits, else an outcome that stands."""
        tile, row = divmod(k, TILE)
        if tile != self._tile or self._timeline is not self._model.faults:
            self._prepare(tile)
        outcomes = self._outcomes[row]
        if queue := self._queue_at[row]:
            offered = outcomes != -Fate.cut if gate is None else (outcomes != -Fate.cut) & (gate == 0)
            admitted, wait = queue.offer(k, size, offered)
            outcomes = np.where(outcomes >= 0, _whole(self._delays[row] + wait), outcomes)
            outcomes[offered & ~admitted] = -Fate.overflow
        if gate is not None:
            outcomes = np.where(gate == 0, outcomes, gate).astype("<i4")
        return Verdict(
            outcomes,
            None if self._damaged is None else self._damaged[row] & (outcomes >= 0),
            None if self._twice is None else self._twice[row] & (outcomes >= 0),
        )

    def _prepare(self, tile: int) -> None:
        link, first = self._link, tile * TILE
        self._tile, self._timeline = tile, self._model.faults
        spans: list[tuple[slice, dict[str, Any]]] = [(slice(0, TILE), link.faults)]
        cuts = []
        for fault in self._timeline:
            rows = slice(max(fault["start"] - first, 0), min(fault["end"] - first, TILE))
            if rows.start >= rows.stop:
                continue
            if fault["kind"] == "partition" and fault["sides"][link.sender] != fault["sides"][link.receiver]:
                cuts.append(rows)
            elif fault["kind"] == "link" and link.number in fault["links"]:
                spans.append((rows, fault["changes"]))
                cuts += [] if fault["changes"] else [rows]

        self._queue_at: list[Queue | None] = [None] * TILE
        values: dict[str, Array] = {}
        for rows, faults in spans:
            for topic, resolved in faults.items():
                if topic == "bandwidth":
                    self._queue_at[rows] = [self._queue(resolved)] * (rows.stop - rows.start)
                elif resolved or topic in values:
                    if topic not in values:
                        values[topic] = np.zeros((TILE, len(self._trials)), float if topic == "delay" else bool)
                    values[topic][rows] = self._drawn(topic, resolved, tile)[rows] if resolved else 0
        self._delays = values.get("delay", np.zeros((TILE, len(self._trials))))
        self._damaged, self._twice = values.get("corrupt"), values.get("duplicate")
        self._outcomes = _whole(self._delays)
        if "loss" in values:
            self._outcomes[values["loss"]] = -Fate.lost
        for rows in cuts:
            self._outcomes[rows] = -Fate.cut

    def _queue(self, resolved: dict[str, Any] | None) -> Queue | None:
        if resolved is None:
            return None
        if (name := json.dumps(resolved)) not in self._queues:
            self._queues[name] = Queue(kinds.build("bandwidth", resolved), len(self._trials), self._model.period)
        return self._queues[name]

    def _drawn(self, topic: str, resolved: dict[str, Any], tile: int) -> Array:
        name = topic + repr(resolved)
        process, at, values = self._processes.get(name, (None, -2, np.empty(0)))
        if process is None or at < tile - 1:
            ends = (self._model.names[self._link.sender], self._model.names[self._link.receiver])
            fault, draws = (kinds.build(topic, resolved), draws_for(self._model, self._trials, tile, topic, *ends))
            process = fault.delays(draws) if topic == "delay" else fault.hits(draws)
        if at < tile:
            values = next(process)
            self._processes[name] = (process, tile, values)
        return values

    def idle(self, k: int) -> None:
        """A step with no packet. Models with memory go on, so that the fates do not depend on the filter."""
        if k // TILE != self._tile:
            self._prepare(k // TILE)


def _whole(delays: Array) -> Array:
    result: Array = np.minimum(delays, LONGEST_DELAY).astype("<i4")
    return result


def _long_run(model: Model) -> Draws:
    return Draws(Stream(0, range(_SAMPLE_TRIALS), "long run"), _SAMPLE_TRIALS, 0, model.period, model.plan["traces"])


def typical_delays(model: Model, faults: dict[str, Any]) -> Array:
    """A sample of a link's delays in whole steps, leaving out its queue."""
    delay = kinds.build("delay", faults.get("delay"))
    return _whole(delay.sample(_long_run(model))).ravel() if delay else np.zeros(1, int)


def schedule_share(model: Model) -> float:
    schedule = kinds.build("schedule", model.plan["schedule"])
    return float(schedule.share(len(model.names))) if schedule else 1.0


def survival_rate(model: Model, faults: dict[str, Any]) -> float:
    """The long-run share of a link's packets that are neither lost nor corrupted."""
    hazards = [kinds.build(topic, faults.get(topic)) for topic in ("loss", "corrupt")]
    return math.prod(1 - float(hazard.rate(_long_run(model))) for hazard in hazards if hazard)


def delivery_rate(model: Model, link: Link) -> float:
    """The long-run share of packets that arrive in the step they were sent, outside the faults of the timeline."""
    on_time = float((typical_delays(model, link.faults) == 0).mean())
    return schedule_share(model) * on_time * survival_rate(model, link.faults)
