from collections.abc import Iterator

from filterbed.inputs.values import Options
from filterbed.linalg import Array
from filterbed.network.draws import Draws


class Loss(Options):
    def hits(self, draws: Draws) -> Iterator[Array]:
        """Tile after tile, as [step in tile, trial]: true where the packet is hit."""
        raise NotImplementedError

    def rate(self, draws: Draws) -> float:
        """The long-run share of packets that are hit. Estimated from draws, unless the model knows it."""
        return float(next(self.hits(draws)).mean())
