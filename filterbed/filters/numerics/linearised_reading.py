"""Converts any sensor's reading to the linear form that a Kalman update takes."""

from typing import NamedTuple

import numpy as np

from filterbed.covariance import exact_components, least_variance, nearest_covariance, whitening
from filterbed.linalg import SINGULAR, Array, apply, diagonal, has_nan, outer, product, sandwich, symmetric
from filterbed.model.sensor import Sensor

# The noise variance given to a noise-free sensor, as a fraction of its signal's variance. In covariance form it keeps
# rounding error from being divided by zero; in information form, it keeps the information finite. A sensor with any
# noise of its own keeps that, however small.
NOISE_FLOOR = 1e-13
INFORMATION_FLOOR = 1e-8


class LinearReading(NamedTuple):
    """residual = H (state - x) + noise. H and the noise lack the trial axis where they are the same in all trials."""

    residual: Array  # [trial, component]
    H: Array  # [trial, component, state]
    noise: Array  # its covariance: [trial, component, component]


class WhitenedReading(NamedTuple):
    """A `LinearReading` transformed so that its noise covariance is the identity."""

    residual: Array
    H: Array


def linear_reading(
    sensor: Sensor, k: int, x: Array, P: Array, y: Array, floor: float, unscented: bool = False
) -> LinearReading:
    """The reading y, linearised at the prediction x with the covariance P.

    Fading enters by its mean and variance, and a quantised reading as the middle of its interval. A missing or
    saturated component gets a zero row of H. `floor` is as in `with_noise_floor`.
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
    reading = mask_missing(y - signal - sensor.bias(k), H, noise)
    if sensor.is_exact(k):
        return reading._replace(noise=with_noise_floor(reading.noise, reading.H, P, floor, x))
    return reading


def faded_reading(sensor: Sensor, k: int, x: Array, P: Array, X: Array, y: Array, floor: float) -> LinearReading:
    """The papers' form: the residual y - ρ̄ H x, ρ̄ H, and the noise σ² H X H' + R, where X bounds E[x x']."""
    H = sensor.mean_gain * sensor.H(k)
    noise = sensor.gain_variance * sandwich(sensor.H(k), X) + sensor.R(k)
    reading = mask_missing(y - sensor.bias(k) - apply(H, x), H, noise)
    if sensor.is_exact(k):
        return reading._replace(noise=with_noise_floor(reading.noise, reading.H, P, floor, x))
    return reading


def whiten(reading: LinearReading) -> WhitenedReading:
    W = whitening(reading.noise)
    return WhitenedReading(apply(W, reading.residual), product(W, reading.H))


def with_noise_floor(noise: Array, H: Array, P: Array, floor: float, x: Array) -> Array:
    """Give each noise-free component the fraction `floor` of its signal's variance. `x` sets the scale of rounding."""
    exact = exact_components(noise)
    if not exact.any():
        return noise
    state_variances = floor * diagonal(P) + least_variance(x)
    added = apply(H * H, state_variances) + 10 * SINGULAR * diagonal(noise)  # less would be rounded away
    result: Array = noise + (exact * added)[..., None] * np.eye(H.shape[-2])
    return result


def repair_covariance(sensor: Sensor, k: int, P: Array) -> Array:
    """Make an updated P valid. With a noise-free sensor, P may be pure rounding error, and so indefinite."""
    if sensor.is_exact(k):
        return nearest_covariance(P)
    return symmetric(P)


def mask_missing(residual: Array, H: Array, noise: Array) -> LinearReading:
    """Where the residual is NaN: a zero residual, a zero row of H, and a noise independent of the others."""
    if not has_nan(residual):  # masking would give H and the noise a trial axis, which makes the update slower
        return LinearReading(residual, H, noise)
    present = ~np.isnan(residual)
    noise = np.where(outer(present), noise, np.eye(present.shape[-1]))
    return LinearReading(np.where(present, residual, 0), H * present[..., None], noise)
