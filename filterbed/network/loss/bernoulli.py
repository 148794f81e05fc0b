from collections.abc import Iterator

from filterbed.inputs.field_types import Probability
from filterbed.linalg import Array
from filterbed.network.draws import Draws
from filterbed.network.loss.base import Loss


class Bernoulli(Loss):
    """Each packet is hit independently."""

    probability: Probability

    def hits(self, draws: Draws) -> Iterator[Array]:
        for tile in draws.tiles():
            yield draws.uniform(tile) < self.probability

    def rate(self, draws: Draws) -> float:
        return self.probability
