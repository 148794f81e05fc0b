from collections.abc import Iterator

from filterbed.linalg import Array
from filterbed.protocol.draws import Draws
from filterbed.protocol.loss.base import Loss
from filterbed.scenario.values import Probability


class Bernoulli(Loss):
    """Each packet is hit independently."""

    probability: Probability

    def hits(self, draws: Draws) -> Iterator[Array]:
        for tile in draws.tiles():
            yield draws.uniform(tile) < self.probability

    def rate(self, draws: Draws) -> float:
        return self.probability
