import numpy as np

from filterbed.linalg import Array
from filterbed.protocol.delay.base import RandomDelay
from filterbed.scenario.values import Steps


class Exponential(RandomDelay):
    """Exponential with the given mean."""

    mean: Steps

    def quantile(self, share: Array, period: float | None) -> Array:
        result: Array = -self.mean.steps(period) * np.log1p(-share)
        return result
