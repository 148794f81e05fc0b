"""A Kalman filter on the node's own readings.

    K  = P H' (H P H' + R)⁻¹
    x⁺ = x + K (y - H x)
    P⁺ = (I - K H) P (I - K H)' + K R K'

That is the Joseph form of P⁺. As a sum of two covariances, it keeps its accuracy where P - K H P would cancel.
"""

import numpy as np

from filterbed.filters.base import Filter, Packet
from filterbed.filters.conditions import Condition
from filterbed.filters.reading import NOISE_FLOOR, linear_reading, settled
from filterbed.linalg import Array, apply, inverse, product, sandwich
from filterbed.model.pairs import Estimate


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
        L = np.eye(self.plant.size) - product(K, H)
        joseph = sandwich(L, P) + sandwich(K, R)
        return Estimate(x + apply(K, residual), settled(self.sensor, k, joseph))
