"""All that chance and the timeline hold for one round of one link, drawn a tile of steps ahead.

Each effect draws from a stream of its own, whether or not a packet is sent, so changing one moves no other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import Choice, Effect, LinkChange, LinkFaults, Partition, Timeline
from filterbed.model.model import Model
from filterbed.model.plan import Link
from filterbed.network.delay import DELAYS
from filterbed.network.draws import draws_of_a_link
from filterbed.network.fates import Fate, in_rounds, whole_delays
from filterbed.network.loss import LOSSES
from filterbed.network.loss.base import Odds, VaryingLoss
from filterbed.network.registry import build
from filterbed.randomness import TILE, steps_of_tile


class DeferredDraw(NamedTuple):
    """An effect that hits where its lot is below a probability which is not known yet."""

    lots: Array  # [trial]
    odds: Odds


class Tile(NamedTuple):
    """Arrays are [step in tile, trial]."""

    number: int
    timeline: Timeline  # the one that it was drawn under
    outcomes: Array  # if no wager, queue or schedule has a say
    delays: Array  # in rounds, not yet whole
    damaged: Array | None
    twice: Array | None
    deferred_draws: dict[tuple[Effect, int], DeferredDraw]  # by the effect and the row
    bandwidths: list[Choice | None]  # for each row


class _Span(NamedTuple):
    """Rows of a tile, and faults that hold there. A later span overrules an earlier one, effect by effect."""

    rows: slice
    faults: LinkFaults


class _Drawing(NamedTuple):
    """A loss or delay model at work. Some have a memory, so it is kept from one tile to the next."""

    tiles: Iterator[Array]
    odds: Odds | None  # if it has them, its tiles hold lots
    latest_tile: int
    latest: Array


class LinkDraws:
    """Steps must come in rising order."""

    def __init__(self, model: Model, link: Link, trials: range, round: int) -> None:
        self._model = model
        self._link = link
        self._trials = trials
        self._round = round
        self._tile: Tile | None = None
        # By the text of their choice, so that spans with the same choice share one memory.
        self._drawings: dict[tuple[Effect, str], _Drawing] = {}

    def tile_of(self, k: int) -> Tile:
        tile = self._tile
        if tile is None or tile.number != k // TILE or tile.timeline is not self._model.faults:
            tile = self._tile = self._draw_tile(k // TILE)
        return tile

    def _draw_tile(self, tile: int) -> Tile:
        spans, cuts = self._spans_and_cuts(tile)
        deferred_draws: dict[tuple[Effect, int], DeferredDraw] = {}
        delays = self._draw_effect("delay", spans, tile, deferred_draws)
        if delays is None:
            delays = np.zeros((TILE, len(self._trials)))
        else:
            delays = in_rounds(delays, self._model.rounds)
        never_arrives = np.isnan(delays) if self._model.plan.traces else None
        if never_arrives is not None:
            delays[never_arrives] = 0
        outcomes = whole_delays(delays)
        if never_arrives is not None:
            outcomes[never_arrives] = -Fate.lost
        lost = self._draw_effect("loss", spans, tile, deferred_draws)
        if lost is not None:
            outcomes[lost] = -Fate.lost
        for rows in cuts:
            outcomes[rows] = -Fate.cut
        damaged = self._draw_effect("corrupt", spans, tile, deferred_draws)
        twice = self._draw_effect("duplicate", spans, tile, deferred_draws)
        return Tile(tile, self._model.faults, outcomes, delays, damaged, twice, deferred_draws, _bandwidths_over(spans))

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

    def _draw_effect(
        self, effect: Effect, spans: list[_Span], tile: int, deferred_draws: dict[tuple[Effect, int], DeferredDraw]
    ) -> Array | None:
        """[step in tile, trial]: delays in steps, or else true where the effect hits. None if no span has the effect.

        Rows that cannot be decided yet are false, and go into `deferred_draws`.
        """
        values = None
        for rows, faults in spans:
            if effect not in faults.named:
                continue
            if values is not None:  # an earlier span is overruled
                values[rows] = 0
                for row in range(TILE)[rows]:
                    deferred_draws.pop((effect, row), None)
            choice = faults.choices()[effect]
            if choice is None:
                continue
            if values is None:
                values = np.zeros((TILE, len(self._trials)), float if effect == "delay" else bool)
            drawing = self._draw_choice(effect, choice, tile)
            if drawing.odds:
                deferred_draws |= {
                    (effect, row): DeferredDraw(drawing.latest[row], drawing.odds) for row in range(TILE)[rows]
                }
            else:
                values[rows] = drawing.latest[rows]
        return values

    def _draw_choice(self, effect: Effect, choice: Choice, tile: int) -> _Drawing:
        key = (effect, repr(choice))
        drawing = self._drawings.get(key)
        if drawing and drawing.latest_tile == tile:
            return drawing
        if drawing and drawing.latest_tile == tile - 1:
            tiles, odds = drawing.tiles, drawing.odds
        else:
            tiles, odds = self._start_drawing(effect, choice, tile)
        self._drawings[key] = _Drawing(tiles, odds, tile, next(tiles))
        return self._drawings[key]

    def _start_drawing(self, effect: Effect, choice: Choice, tile: int) -> tuple[Iterator[Array], Odds | None]:
        draws = draws_of_a_link(self._model.plan, self._trials, tile, effect, self._link, self._round)
        if effect == "delay":
            return build(DELAYS, choice).delays(draws), None
        hazard = build(LOSSES, choice)
        if isinstance(hazard, VaryingLoss):
            return map(draws.uniform, draws.tiles()), hazard.odds(draws)
        return hazard.hits(draws), None


def _bandwidths_over(spans: list[_Span]) -> list[Choice | None]:
    bandwidths: list[Choice | None] = [None] * TILE
    for rows, faults in spans:
        if "bandwidth" in faults.named:
            bandwidths[rows] = [faults.bandwidth] * (rows.stop - rows.start)
    return bandwidths
