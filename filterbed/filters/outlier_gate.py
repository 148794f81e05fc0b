"""A test of the innovation, which keeps outliers from a filter.

With r = y - h(x) and S = H P H' + R at the prediction, r'S⁻¹r of a sound reading follows the chi-squared law, with a
degree of freedom for each component. A reading beyond that law's quantile is dropped whole.
"""

from typing import NamedTuple

import numpy as np

from filterbed.filters.general_base import GeneralOptions
from filterbed.filters.numerics.linearised_reading import NOISE_FLOOR, linear_reading
from filterbed.linalg import Array, apply, dot, inverse, sandwich
from filterbed.model.sensor import Sensor


class GateCounts(NamedTuple):
    y: Array  # with NaN in the trials where it was rejected
    tested: int  # how many trials had a reading
    rejected: int


class OutlierGate:
    def __init__(self, sensor: Sensor, probability: float, unscented: bool) -> None:
        from scipy.special import chdtri

        self._sensor = sensor
        self._unscented = unscented
        self._limits = np.array([np.inf, *chdtri(np.arange(1, sensor.size + 1), 1 - probability)])  # by the degrees

    def screen(self, k: int, x: Array, P: Array, y: Array) -> GateCounts:
        """The arrays are [trial, ...]."""
        r, H, R = linear_reading(self._sensor, k, x, P, y, NOISE_FLOOR, self._unscented)
        degrees = np.count_nonzero((r != 0) | H.any(axis=-1), axis=-1)  # a missing component has neither
        rejected = dot(r, apply(inverse(sandwich(H, P) + R), r)) > self._limits[degrees]
        return GateCounts(np.where(rejected[:, None], np.nan, y), int(np.count_nonzero(degrees)), int(rejected.sum()))


def gate_for(sensor: Sensor, options: GeneralOptions) -> OutlierGate | None:
    if options.gate is None:
        return None
    return OutlierGate(sensor, options.gate, options.is_unscented)
