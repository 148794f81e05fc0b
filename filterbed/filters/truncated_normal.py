"""Moments of the standard normal truncated to an interval, accurate however far out the interval lies."""

import math

import numpy as np

from filterbed.linalg import Array

_FAR = 200.0  # beyond this many deviations the tail is exponential, to better than the exact formula's rounding
_NARROW = 1e-3


def truncated_normal(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The mean, the variance, and the logarithm of the interval's probability. One end may be infinite."""
    from scipy.special import erf, erfcx

    flipped = -low > high  # mirror it, so that `a` is the end nearer to zero
    a, b = np.where(flipped, -high, low), np.where(flipped, -low, high)
    with np.errstate(all="ignore"):
        width = b - a
        # The densities and the probability are all divided by exp(-c²/2), which would underflow in the tail.
        c = np.maximum(a, 0)
        at_a, at_b = np.exp((c - a) * (c + a) / 2), np.exp((c - b) * (c + b) / 2)
        in_tail = erfcx(c / math.sqrt(2)) - at_b * erfcx(b / math.sqrt(2))
        mass = np.where(a > 0, in_tail, erf(b / math.sqrt(2)) - erf(a / math.sqrt(2))) * math.sqrt(math.pi / 2)
        mean = (at_a - at_b) / mass
        variance = 1 + (a * at_a - np.where(at_b > 0, b * at_b, 0)) / mass - mean**2

        # Where that subtraction cancels, the density is exp(-rate·t) over the interval.
        rate = np.where(a > _FAR, a, (a + b) / 2)
        z = np.minimum(rate * width, 700)
        flat = z < 1e-2
        offset = np.where(flat, width * (0.5 - z / 12), (1 - z / np.expm1(z)) / rate)
        spread = np.where(flat, width**2 / 12, (1 - (z / 2 / np.sinh(z / 2)) ** 2) / rate**2)
        cancels = (a > _FAR) | (width < _NARROW)
        mean, variance = np.where(cancels, a + offset, mean), np.where(cancels, spread, variance)
        mass = np.where(cancels, at_a * np.where(flat, width * (1 - z / 2), -np.expm1(-z) / rate), mass)
        log_mass = np.log(mass) - c**2 / 2 - math.log(2 * math.pi) / 2
    return np.where(flipped, -mean, mean), variance.clip(0, 1), log_mass
