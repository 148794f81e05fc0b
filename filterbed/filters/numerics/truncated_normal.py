"""Moments of the standard normal truncated to an interval, accurate however far out the interval lies."""

import math
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array

# In standard deviations. Beyond these limits an exponential density is more accurate than the exact formula's rounding.
_FAR_TAIL = 200.0
_NARROW_WIDTH = 1e-3


class Moments(NamedTuple):
    """The mean and variance within an interval, elementwise."""

    mean: Array
    variance: Array
    log_probability: Array  # of the interval


def truncated_normal(low: Array, high: Array) -> Moments:
    """The moments on [low, high], of which one end may be infinite. With the density φ and the probability p of [a, b]:

    mean = (φ(a) - φ(b)) / p        variance = 1 + (a φ(a) - b φ(b)) / p - mean²
    """
    from scipy.special import erf, erfcx  # imported here, since scipy is slow to load and most runs do not need it

    flipped = -low > high  # mirror it, so that `a` is the end nearer to zero
    a = np.where(flipped, -high, low)
    b = np.where(flipped, -low, high)
    with np.errstate(all="ignore"):
        # The densities and the probability are all divided by φ(c), which would underflow in the tail.
        c = np.maximum(a, 0)
        at_a = np.exp((c - a) * (c + a) / 2)
        at_b = np.exp((c - b) * (c + b) / 2)
        in_tail = erfcx(c / math.sqrt(2)) - at_b * erfcx(b / math.sqrt(2))
        around_zero = erf(b / math.sqrt(2)) - erf(a / math.sqrt(2))
        mass = np.where(a > 0, in_tail, around_zero) * math.sqrt(math.pi / 2)
        mean = (at_a - at_b) / mass
        variance = 1 + (a * at_a - np.where(at_b > 0, b * at_b, 0)) / mass - mean**2

        # Where that subtraction cancels, approximate the density by exp(-rate·t) over the interval.
        width = b - a
        cancels = (a > _FAR_TAIL) | (width < _NARROW_WIDTH)
        rate = np.where(a > _FAR_TAIL, a, (a + b) / 2)
        decay = np.minimum(rate * width, 700)
        flat = decay < 1e-2  # then use a Taylor series, since these formulas cancel too
        offset = np.where(flat, width * (0.5 - decay / 12), (1 - decay / np.expm1(decay)) / rate)
        spread = np.where(flat, width**2 / 12, (1 - (decay / 2 / np.sinh(decay / 2)) ** 2) / rate**2)
        area = np.where(flat, width * (1 - decay / 2), -np.expm1(-decay) / rate)
        mean = np.where(cancels, a + offset, mean)
        variance = np.where(cancels, spread, variance)
        mass = np.where(cancels, at_a * area, mass)

        log_probability = np.log(mass) - c**2 / 2 - math.log(2 * math.pi) / 2
    return Moments(np.where(flipped, -mean, mean), variance.clip(0, 1), log_probability)
