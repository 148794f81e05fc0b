"""What a loss model, a delay model or a schedule works from."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.model.plan import Link, Plan
from filterbed.randomness import TILE, Stream, steps_of_tile


class Draws(NamedTuple):
    """A model yields one array [step in tile, trial] after another, starting at `first_tile`."""

    stream: Stream
    trials: int
    first_tile: int
    period: float | None
    traces: Mapping[str, bytes]
    rounds: int
    of_the_step: Stream  # the same in all its rounds; in round 0 it is `stream`
    of_the_pair: Stream  # the same in both directions too

    def tiles(self) -> Iterator[int]:
        return itertools.count(self.first_tile)

    def steps(self, tile: int) -> Array:
        """As [step in tile, 1]."""
        return np.array(steps_of_tile(tile))[:, None]

    def uniform(self, tile: int) -> Array:
        return self.stream.uniform(tile)[..., 0]

    def everywhere(self, values: Array | float) -> Array:
        return np.broadcast_to(values, (TILE, self.trials))


def draws_for(plan: Plan, trials: range, first_tile: int, *purpose: str) -> Draws:
    stream = Stream(plan.seed, trials, *purpose)
    return Draws(stream, len(trials), first_tile, plan.period, plan.traces, plan.rounds, stream, stream)


def draws_of_a_link(plan: Plan, trials: range, first_tile: int, effect: str, link: Link, round: int) -> Draws:
    ends = [plan.nodes[link.sender].name, plan.nodes[link.receiver].name]
    pair = sorted(ends)
    draws = draws_for(plan, trials, first_tile, effect, *(pair if plan.symmetric else ends))
    if round > 0:
        draws = draws._replace(stream=draws.stream.beside(f"round {round}"))
    return draws._replace(of_the_pair=Stream(plan.seed, trials, "pair", *pair))
