"""The simulation of one link: what becomes of each packet, in each trial.

A packet meets, in this order: the schedule, cuts, the queue, loss, delay, corruption and duplication. Each
of them draws from a stream of its own, whether or not a packet is sent, so changing one moves no other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import Choice, Effect, LinkChange, LinkFaults, Partition, Timeline
from filterbed.model.model import Model
from filterbed.model.plan import Link
from filterbed.network.bandwidth import BANDWIDTHS, Queue
from filterbed.network.delay import DELAYS
from filterbed.network.draws import draws_for
from filterbed.network.fates import Fate, whole_delays
from filterbed.network.loss import LOSSES
from filterbed.network.registry import build
from filterbed.randomness import TILE, steps_of_tile


class Verdict(NamedTuple):
    """On one packet. Each array is [trial]."""

    outcomes: Array  # int32: see `fates`
    damaged: Array | None  # where a bit is flipped
    twice: Array | None  # where a second copy arrives


class _Span(NamedTuple):
    """Rows of a tile, and faults that hold there. A later span overrules an earlier one, effect by effect."""

    rows: slice
    faults: LinkFaults


class _Tile(NamedTuple):
    """All that chance and the timeline decide for a tile of steps. Arrays are [step in tile, trial]."""

    number: int
    timeline: Timeline  # the one that it was drawn under
    outcomes: Array  # if no queue or schedule has a say
    delays: Array  # in steps, not yet rounded
    damaged: Array | None
    twice: Array | None
    queues: list[Queue | None]  # for each step


class _Drawing(NamedTuple):
    """A loss or delay model at work. Some have a memory, so it is kept from one tile to the next."""

    tiles: Iterator[Array]
    latest_tile: int
    latest: Array


class Channel:
    """It lives at the sending end. Steps must come in rising order."""

    def __init__(self, model: Model, link: Link, trials: range) -> None:
        self._model = model
        self._link = link
        self._trials = trials
        self._tile: _Tile | None = None
        # By the text of their choice, so that spans with the same choice share one memory.
        self._drawings: dict[tuple[Effect, str], _Drawing] = {}
        self._queues: dict[str, Queue] = {}

    def send(self, k: int, size: int, gate: Array | None) -> Verdict:
        """`gate` [trial] holds the sender's own verdict: 0 where it transmits, else an outcome that stands."""
        tile = self._tile_of(k)
        row = k % TILE
        outcomes = tile.outcomes[row]
        if queue := tile.queues[row]:
            offered = outcomes != -Fate.cut
            if gate is not None:
                offered &= gate == 0
            admitted, wait = queue.offer(k, size, offered)
            outcomes = np.where(outcomes >= 0, whole_delays(tile.delays[row] + wait), outcomes)
            outcomes[offered & ~admitted] = -Fate.overflow
        if gate is not None:
            outcomes = np.where(gate == 0, outcomes, gate).astype("<i4")

        damaged = twice = None
        if tile.damaged is not None:
            damaged = tile.damaged[row] & (outcomes >= 0)
        if tile.twice is not None:
            twice = tile.twice[row] & (outcomes >= 0)
        return Verdict(outcomes, damaged, twice)

    def skip(self, k: int) -> None:
        """A step with no packet. Models with a memory go on, so that the fates do not depend on the filter."""
        self._tile_of(k)

    def _tile_of(self, k: int) -> _Tile:
        tile = self._tile
        if tile is None or tile.number != k // TILE or tile.timeline is not self._model.faults:
            tile = self._tile = self._draw_tile(k // TILE)
        return tile

    def _draw_tile(self, tile: int) -> _Tile:
        spans, cuts = self._spans_and_cuts(tile)
        delays = self._draw_effect("delay", spans, tile)
        if delays is None:
            delays = np.zeros((TILE, len(self._trials)))
        outcomes = whole_delays(delays)
        lost = self._draw_effect("loss", spans, tile)
        if lost is not None:
            outcomes[lost] = -Fate.lost
        for rows in cuts:
            outcomes[rows] = -Fate.cut
        damaged = self._draw_effect("corrupt", spans, tile)
        twice = self._draw_effect("duplicate", spans, tile)
        return _Tile(tile, self._model.faults, outcomes, delays, damaged, twice, self._queues_over(spans))

    def _spans_and_cuts(self, tile: int) -> tuple[list[_Span], list[slice]]:
        """The link's own faults and what the timeline lays over them, and the rows at which the link is cut."""
        link = self._link
        spans = [_Span(slice(0, TILE), self._model.plan.faults_of(link))]
        cuts = []
        for fault in self._model.faults:
            rows = fault.rows_within(steps_of_tile(tile))
            if rows is None:
                continue
            if isinstance(fault, Partition) and fault.separates(link.sender, link.receiver):
                cuts.append(rows)
            elif isinstance(fault, LinkChange) and link.number in fault.links:
                if fault.cuts:
                    cuts.append(rows)
                else:
                    spans.append(_Span(rows, fault.changes))
        return spans, cuts

    def _draw_effect(self, effect: Effect, spans: list[_Span], tile: int) -> Array | None:
        """[step in tile, trial]: delays, or else true where the effect hits. None if no span has the effect."""
        values = None
        for rows, faults in spans:
            if effect not in faults.named:
                continue
            choice = faults.choices()[effect]
            if choice is not None:
                if values is None:
                    values = np.zeros((TILE, len(self._trials)), float if effect == "delay" else bool)
                values[rows] = self._draw_choice(effect, choice, tile)[rows]
            elif values is not None:  # switched off for these rows
                values[rows] = 0
        return values

    def _draw_choice(self, effect: Effect, choice: Choice, tile: int) -> Array:
        key = (effect, repr(choice))
        drawing = self._drawings.get(key)
        if drawing and drawing.latest_tile == tile:
            return drawing.latest
        if drawing and drawing.latest_tile == tile - 1:
            tiles = drawing.tiles
        else:
            tiles = self._start_drawing(effect, choice, tile)
        self._drawings[key] = _Drawing(tiles, tile, next(tiles))
        return self._drawings[key].latest

    def _start_drawing(self, effect: Effect, choice: Choice, tile: int) -> Iterator[Array]:
        sender = self._model.names[self._link.sender]
        receiver = self._model.names[self._link.receiver]
        draws = draws_for(self._model.plan, self._trials, tile, effect, sender, receiver)
        if effect == "delay":
            return build(DELAYS, choice).delays(draws)
        return build(LOSSES, choice).hits(draws)

    def _queues_over(self, spans: list[_Span]) -> list[Queue | None]:
        queues: list[Queue | None] = [None] * TILE
        for rows, faults in spans:
            if "bandwidth" in faults.named:
                queues[rows] = [self._queue(faults.bandwidth)] * (rows.stop - rows.start)
        return queues

    def _queue(self, choice: Choice | None) -> Queue | None:
        if choice is None:
            return None
        key = repr(choice)
        if key not in self._queues:
            self._queues[key] = Queue(build(BANDWIDTHS, choice), len(self._trials), self._model.period)
        return self._queues[key]
