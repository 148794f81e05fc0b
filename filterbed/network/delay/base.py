import math
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from filterbed.inputs.values import Number, Options
from filterbed.linalg import Array
from filterbed.network.draws import Draws


class Delay(Options):
    def delays(self, draws: Draws) -> Iterator[Array]:
        """Tile after tile, as [step in tile, trial]: each packet's delay in steps, or NaN if it is lost."""
        raise NotImplementedError

    def sample(self, draws: Draws) -> Array:
        """Delays that are typical of the long run, of packets that arrive."""
        return next(self.delays(draws))


class RandomDelay(Delay):
    """A distribution, given by its quantile function. Correlation leaves the distribution as it is."""

    correlation: Annotated[Number, Field(ge=0, lt=1)] = 0
    """Between the normal scores of one step's delay and the next."""

    def quantile(self, share: Array, period: float | None) -> Array:
        raise NotImplementedError

    def delays(self, draws: Draws) -> Iterator[Array]:
        return (self.quantile(share, draws.period) for share in self._shares(draws))

    def _shares(self, draws: Draws) -> Iterator[Array]:
        if self.correlation:
            return self._correlated_shares(draws)
        return map(draws.uniform, draws.tiles())

    def _correlated_shares(self, draws: Draws) -> Iterator[Array]:
        """Uniform on [0, 1), from normal scores that follow z(k) = c z(k-1) + √(1 - c²) noise."""
        from scipy.special import ndtr

        previous = None
        for tile in draws.tiles():
            scores = draws.stream.normal(tile)[..., 0]
            for score in scores:
                if previous is not None:
                    score[:] = self.correlation * previous + math.sqrt(1 - self.correlation**2) * score
                previous = score
            yield ndtr(scores).clip(max=1 - 1e-16)
