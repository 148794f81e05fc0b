import functools
import math

import numpy as np

from filterbed.inputs.field_types import Count, Probability
from filterbed.linalg import Array
from filterbed.network.draws import Draws
from filterbed.network.fate_codes import Fate
from filterbed.network.schedules.base import Schedule, TransmitRule
from filterbed.randomness import TILE


class RandomAccess(Schedule):
    """In each step `slots` nodes are drawn at random."""

    slots: Count = 1
    probability: Probability | None = None
    """Slotted ALOHA instead: each node tries with this probability, and more than `slots` tries collide."""

    def rule_for(self, node: int, nodes: int, draws: Draws) -> TransmitRule:
        @functools.lru_cache(maxsize=1)
        def tile_outcomes(tile: int) -> Array:
            samples = draws.stream.uniform(tile, nodes)  # [step in tile, trial, node]
            if self.probability is None:
                nodes_ahead = (samples < samples[..., node, None]).sum(axis=-1)
                return np.where(nodes_ahead < self.slots, 0, -Fate.unscheduled)
            tries = samples < self.probability
            outcome = np.where(tries.sum(axis=-1) > self.slots, -Fate.collided, 0)
            return np.where(tries[..., node], outcome, -Fate.unscheduled)

        return lambda k, reading: tile_outcomes(k // TILE)[k % TILE]

    def share(self, nodes: int) -> float:
        p = self.probability
        if p is None:
            return min(1.0, self.slots / nodes)
        if p == 0:
            return 0.0
        if p == 1:  # all try in every step
            return float(self.slots >= nodes)
        # The binomial probability that few enough others try, in logarithms so that many nodes do not overflow it.
        others = range(min(self.slots, nodes))
        logs = (math.log(math.comb(nodes - 1, i)) + i * math.log(p / (1 - p)) for i in others)
        return p * sum(math.exp(log + (nodes - 1) * math.log1p(-p)) for log in logs)
