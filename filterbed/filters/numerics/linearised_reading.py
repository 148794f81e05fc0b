"""Any sensor's reading in the linear form that a Kalman update takes."""

from typing import NamedTuple

import numpy as np

from filterbed.covariance import exact_components, least_variance, nearest_covariance, whitening
from filterbed.linalg import SINGULAR, Array, apply, diagonal, has_nan, outer, product, sandwich, symmetric
from filterbed.model.sensor import Sensor

# The noise that an exact sensor is given, as a share of the variance of its signal. In covariance form it keeps
# rounding error from being divided by zero; in information form, it keeps the information finite. A sensor that has a
# noise of its own keeps it, however small.
NOISE_FLOOR = 1e-13
INFORMATION_FLOOR = 1e-8


class LinearReading(NamedTuple):
    """residual = H (state - x) + noise. H and the noise lack the trial axis where they are the same in all trials."""

    residual: Array  # [trial, component]
    H: Array  # [trial, component, state]
    noise: Array  # its covariance: [trial, component, component]


class WhiteReading(NamedTuple):
    """The same, mixed and scaled so that the noises are independent and have the variance 1."""

    residual: Array
    H: Array


def linear_reading(
    sensor: Sensor, k: int, x: Array, P: Array, y: Array, floor: float, unscented: bool = False
) -> LinearReading:
    """The reading y, linearised at the prediction x with the covariance P.

    Fading enters by its mean and variance, and a quantised reading as the middle of its interval. A missing or
    saturated component gets a zero row of H. `floor` is as in `floored`.
    """
    y, signal, H, noise = sensor.expected(k, x, P, y, unscented)
    if sensor.gain_variance:  # σ² E[h h']
        noise = noise + sensor.gain_variance * (sandwich(H, P) + outer(signal))
    if sensor.mean_gain != 1:
        signal = sensor.mean_gain * signal
        H = sensor.mean_gain * H
    if sensor.is_coarse:
        low, high = sensor.interval(y)
        usable = np.isfinite(high - low)
        y = np.where(usable, (low + high) / 2, np.nan)
        uniform_variance = np.where(usable, (high - low) ** 2 / 12, 0)
        noise = noise + uniform_variance[..., None] * np.eye(sensor.size)
    reading = without_missing(y - signal - sensor.bias(k), H, noise)
    if sensor.is_exact(k):
        return reading._replace(noise=floored(reading.noise, reading.H, P, floor, x))
    return reading


def faded_reading(sensor: Sensor, k: int, x: Array, P: Array, X: Array, y: Array, floor: float) -> LinearReading:
    """As the papers have it, with their own bound X on E[x x']: y - ρ̄ H x, with ρ̄ H and the noise σ² H X H' + R."""
    H = sensor.mean_gain * sensor.H(k)
    noise = sensor.gain_variance * sandwich(sensor.H(k), X) + sensor.R(k)
    reading = without_missing(y - sensor.bias(k) - apply(H, x), H, noise)
    if sensor.is_exact(k):
        return reading._replace(noise=floored(reading.noise, reading.H, P, floor, x))
    return reading


def whitened(reading: LinearReading) -> WhiteReading:
    W = whitening(reading.noise)
    return WhiteReading(apply(W, reading.residual), product(W, reading.H))


def floored(noise: Array, H: Array, P: Array, floor: float, x: Array) -> Array:
    """Gives each exact component the share `floor` of its signal's variance. `x` tells how large the states are."""
    exact = exact_components(noise)
    if not exact.any():
        return noise
    state_variances = floor * diagonal(P) + least_variance(x)
    least = apply(H * H, state_variances) + 10 * SINGULAR * diagonal(noise)  # less would be lost in the sum
    result: Array = noise + (exact * least)[..., None] * np.eye(H.shape[-2])
    return result


def settled(sensor: Sensor, k: int, P: Array) -> Array:
    """P after an update. An exact sensor can leave nothing of it but rounding error, which may be negative."""
    if sensor.is_exact(k):
        return nearest_covariance(P)
    return symmetric(P)


def without_missing(residual: Array, H: Array, noise: Array) -> LinearReading:
    """Where the residual is NaN: a zero residual, a zero row of H, and a noise that is tied to no other."""
    if not has_nan(residual):
        return LinearReading(residual, H, noise)
    seen = ~np.isnan(residual)
    noise = np.where(outer(seen), noise, np.eye(seen.shape[-1]))
    return LinearReading(np.where(seen, residual, 0), H * seen[..., None], noise)
