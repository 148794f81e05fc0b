"""The simulation of one link: what becomes of each packet, in each trial.

A packet meets, in this order: the schedule, the link's reach, cuts, the queue, loss, delay, corruption and duplication.
`chance` has drawn all that does not depend on the packet.
"""

from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.faults import Choice, Effect
from filterbed.model.link_distances import is_within
from filterbed.model.model import Model
from filterbed.model.plan import Link
from filterbed.network.bandwidth import BANDWIDTHS
from filterbed.network.bandwidth.base import Queue
from filterbed.network.draws import draws_of_a_link
from filterbed.network.fates import Fate, whole_delays
from filterbed.network.link_draws import LinkDraws, Tile
from filterbed.network.registry import build
from filterbed.randomness import TILE


class LinkDecision(NamedTuple):
    """What happens to one packet on one link. Each array is [trial]."""

    outcomes: Array  # little-endian int32: a delay in rounds, or minus a fate; see `fates`
    corrupted: Array | None = None  # bool: the packet arrives with a bit flipped
    duplicated: Array | None = None  # bool: a second copy arrives
    is_always_transmitted: bool = False  # if true, no outcome is ABSENT or WITHHELD, so nobody needs to count them


class Channel:
    """It lives at the sending end. Steps, and the rounds within them, must come in rising order."""

    def __init__(self, model: Model, link: Link, trials: range) -> None:
        self._model = model
        self._link = link
        self._trials = trials
        self._link_draws = [LinkDraws(model, link, trials, round) for round in range(model.rounds)]
        self._queues: dict[str, Queue] = {}  # by the text of their choice, so that spans with the same one share it
        self._distance: Array | float | None = None  # as the plant last told it, or else worked out when first needed
        self._moves = model.spacing.changes(link)
        self._reach = model.plan.reach if self._moves else None

    def set_distance(self, distance: Array) -> None:
        """[trial], from this step on."""
        if self._moves:
            self._distance = distance

    def send(self, k: int, round: int, size: int, gate: Array | None) -> LinkDecision:
        """`gate` [trial] holds the sender's own verdict: 0 where it transmits, else an outcome that stands."""
        tile = self._link_draws[round].tile_of(k)
        row = k % TILE
        outcomes = tile.outcomes[row]
        if self._reach is not None:
            gate = self._within_reach(self._reach, gate)
        if tile.deferred_draws and (lost := self._settle("loss", tile, k, size)) is not None:
            outcomes = np.where(lost & (outcomes >= 0), -Fate.lost, outcomes).astype("<i4")
        if bandwidth := tile.bandwidths[row]:
            offered = outcomes != -Fate.cut
            if gate is not None:
                offered &= gate == 0
            admitted, wait = self._queue(bandwidth).offer(k * self._model.rounds + round, size, offered)
            outcomes = np.where(outcomes >= 0, whole_delays(tile.delays[row] + wait), outcomes)
            outcomes[offered & ~admitted] = -Fate.overflow
        if gate is not None:
            outcomes = np.where(gate == 0, outcomes, gate).astype("<i4")

        damaged = twice = None
        if tile.damaged is not None:
            damaged = self._hits("corrupt", tile.damaged, tile, k, size) & (outcomes >= 0)
        if tile.twice is not None:
            twice = self._hits("duplicate", tile.twice, tile, k, size) & (outcomes >= 0)
        return LinkDecision(outcomes, damaged, twice, gate is None)

    def skip(self, k: int, round: int) -> None:
        """A round with no packet. Models with a memory go on, so that the fates do not depend on the filter."""
        self._link_draws[round].tile_of(k)

    def _distance_now(self) -> Array | float:
        if self._distance is None:
            self._distance = self._model.spacing.at_the_start(self._link)
        return self._distance

    def _within_reach(self, reach: float, gate: Array | None) -> Array:
        """The gate, closed where the receiver is too far away."""
        if gate is None:
            gate = np.zeros(len(self._trials), int)
        return np.where((gate == 0) & ~is_within(self._distance_now(), reach), -Fate.out_of_range, gate)

    def _hits(self, effect: Effect, drawn: Array, tile: Tile, k: int, size: int) -> Array:
        hits: Array | None = self._settle(effect, tile, k, size)
        if hits is None:
            hits = drawn[k % TILE]
        return hits

    def _settle(self, effect: Effect, tile: Tile, k: int, size: int) -> Array | None:
        """Where the effect hits; None if it has no wager at this step."""
        deferred = tile.deferred_draws.get((effect, k % TILE))
        if deferred is None:
            return None
        return deferred.lots < deferred.odds(k, self._distance_now(), size)

    def _queue(self, choice: Choice) -> Queue:
        key = repr(choice)
        if key not in self._queues:
            draws = draws_of_a_link(self._model.plan, self._trials, 0, "bandwidth", self._link, round=0)
            self._queues[key] = Queue(build(BANDWIDTHS, choice), draws)
        return self._queues[key]
