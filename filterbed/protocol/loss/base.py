from collections.abc import Iterator

from filterbed.linalg import Array
from filterbed.protocol.draws import Draws
from filterbed.scenario.values import Options


class Loss(Options):
    def hits(self, draws: Draws) -> Iterator[Array]:
        """Tile after tile: true where the packet is hit."""
        raise NotImplementedError

    def rate(self, draws: Draws) -> float:
        """The long-run share of packets that are hit. Estimated from draws, unless the model knows it."""
        return float(next(self.hits(draws)).mean())
