"""Any sensor's reading in the linear form that a Kalman update takes."""

from typing import NamedTuple

import numpy as np

from filterbed.linalg import (
    ZERO_FLOOR,
    Array,
    apply,
    diagonal,
    has_nan,
    norm,
    outer,
    positive_part,
    sandwich,
    symmetric,
)
from filterbed.model.sensor import Sensor

# The least noise of a sensor, as a share of the variance of its signal. In covariance form the floor keeps an exact
# sensor from dividing rounding error by zero; in information form, from giving infinite information.
NOISE_FLOOR = 1e-13
INFORMATION_FLOOR = 1e-8


class LinearReading(NamedTuple):
    """residual = H (state - x) + noise. H and the noise lack the trial axis where they are the same in all trials."""

    residual: Array  # [trial, component]
    H: Array  # [trial, component, state]
    noise: Array  # its covariance: [trial, component, component]


def linear_reading(sensor: Sensor, k: int, x: Array, P: Array, y: Array, floor: float) -> LinearReading:
    """The reading y, linearised at the prediction x with the covariance P.

    Fading enters by its mean and variance, and a quantised reading as the middle of its interval. A missing or
    saturated component gets a zero row of H. `floor` is as in `floored`.
    """
    signal, H = sensor.linearise(k, x)
    noise = sensor.R(k)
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
    noise = floored(noise, sensor.least_noise(k), H, P, floor)
    return without_missing(y - signal - sensor.bias(k), H, noise)


def faded_reading(sensor: Sensor, k: int, x: Array, P: Array, X: Array, y: Array, floor: float) -> LinearReading:
    """As the papers have it, with their own bound X on E[x x']: y - ρ̄ H x, with ρ̄ H and the noise σ² H X H' + R."""
    H = sensor.mean_gain * sensor.H(k)
    noise = sensor.gain_variance * sandwich(sensor.H(k), X) + sensor.R(k)
    noise = floored(noise, sensor.least_noise(k), H, P, floor)
    return without_missing(y - sensor.bias(k) - apply(H, x), H, noise)


def floored(noise: Array, least: float, H: Array, P: Array, floor: float) -> Array:
    """Raise a noise whose smallest eigenvalue is `least` to the share `floor` of the signal's variance."""
    if least > floor * norm(H) ** 2 * norm(P) + ZERO_FLOOR:  # the norms bound the signal's variance in every trial
        return noise
    signal_variances = (H * H * diagonal(P)[..., None, :]).sum(axis=-1)  # [trial, component]
    shortfall = np.maximum(floor * signal_variances + ZERO_FLOOR - least, 0)
    result: Array = noise + shortfall[..., None] * np.eye(H.shape[-2])
    return result


def settled(sensor: Sensor, k: int, P: Array) -> Array:
    """P after an update. An exact sensor can leave nothing of it but rounding error, which may be negative."""
    if sensor.least_noise(k) > NOISE_FLOOR * norm(sensor.R(k)):
        return symmetric(P)
    return positive_part(P)


def without_missing(residual: Array, H: Array, noise: Array) -> LinearReading:
    """Where the residual is NaN: a zero residual, a zero row of H, and a noise that is tied to no other."""
    if not has_nan(residual):
        return LinearReading(residual, H, noise)
    seen = ~np.isnan(residual)
    noise = np.where(outer(seen), noise, np.eye(seen.shape[-1]))
    return LinearReading(np.where(seen, residual, 0), H * seen[..., None], noise)
