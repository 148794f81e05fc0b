"""A Kalman filter on the node's own readings."""

import numpy as np

from filterbed.filters.base import Estimate, Filter, Packet
from filterbed.filters.conditions import Condition
from filterbed.filters.reading import NOISE_FLOOR, linear_reading, settled
from filterbed.linalg import Array, apply, inverse, product, sandwich


class Local(Filter):
    """A Kalman filter on the node's own readings; sends nothing."""

    batched = True
    sends = needs = ()
    _guaranteed_under = frozenset(Condition) - {
        Condition.CORRELATION,
        Condition.SATURATION,
        Condition.CHOSEN_COMPONENTS,
        Condition.SENSOR_FAULT,
    }

    def update(self, k: int, y: Array, packets: list[Packet]) -> Estimate:
        x, P = self.x, self.P
        residual, H, R = linear_reading(self.sensor, k, x, P, y, NOISE_FLOOR)
        K = product(product(P, H.mT), inverse(sandwich(H, P) + R))
        # The Joseph form is a sum of two covariances, so it keeps its accuracy where P - K H P would cancel.
        joseph = sandwich(np.eye(x.shape[1]) - product(K, H), P) + sandwich(K, R)
        return x + apply(K, residual), settled(self.sensor, k, joseph)
