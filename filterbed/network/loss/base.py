from collections.abc import Callable, Iterator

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


# From the step, the link's distance and the packet's size to the probability of a hit. Arrays are [trial] or a number.
Odds = Callable[[int, Array | float, int], Array]


class VaryingLoss(Options):
    """Hits each packet independently, with a probability that is known only when the packet is sent."""

    @property
    def needs_distance(self) -> bool:
        raise NotImplementedError

    @property
    def is_steady(self) -> bool:
        """Whether, at one distance, all packets of all trials have the same probability."""
        raise NotImplementedError

    def odds(self, draws: Draws) -> Odds:
        raise NotImplementedError
