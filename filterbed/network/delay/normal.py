import numpy as np

from filterbed.inputs.field_types import Steps
from filterbed.linalg import Array
from filterbed.network.delay.base import RandomDelay


class Normal(RandomDelay):
    """Normal, with draws below zero taken as zero."""

    mean: Steps
    std: Steps

    def quantile(self, u: Array, period: float | None) -> Array:
        from scipy.special import ndtri

        scores = ndtri(u.clip(min=1e-300))
        result: Array = np.maximum(self.mean.steps(period) + self.std.steps(period) * scores, 0)
        return result
