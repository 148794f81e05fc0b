from collections.abc import Iterator

import numpy as np

from filterbed.inputs.values import Probability
from filterbed.linalg import Array
from filterbed.network.draws import Draws
from filterbed.network.loss.base import Loss


class GilbertElliott(Loss):
    """Bursts: a good and a bad state, which may change at each step. It starts in its stationary state."""

    p: Probability
    """The probability of going from good to bad."""
    r: Probability
    """The probability of going from bad to good; a bad spell lasts 1/r steps on average."""
    loss_good: Probability = 0
    loss_bad: Probability = 1

    def _bad_share(self) -> float:
        return self.p / (self.p + self.r) if self.p else 0.0

    def hits(self, draws: Draws) -> Iterator[Array]:
        chance_of_bad = np.full(draws.trials, self._bad_share())
        for tile in draws.tiles():
            uniform = draws.stream.uniform(tile, 2)
            bad = np.empty(uniform.shape[:2], bool)
            for row, change in enumerate(uniform[..., 0]):
                bad[row] = change < chance_of_bad
                chance_of_bad = np.where(bad[row], 1 - self.r, self.p)
            yield uniform[..., 1] < np.where(bad, self.loss_bad, self.loss_good)

    def rate(self, draws: Draws) -> float:
        return self.loss_good + (self.loss_bad - self.loss_good) * self._bad_share()
