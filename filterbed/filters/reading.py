"""Any sensor's reading in the linear form that a Kalman update takes."""

import math

import numpy as np

from filterbed.linalg import ZERO_FLOOR, Array, norm, outer, positive_part, sandwich, symmetric
from filterbed.model.model import Sensor

# The least noise of a sensor, as a share of the variance of its signal. In covariance form the floor keeps an exact
# sensor from dividing rounding error by zero; in information form, from giving infinite information.
NOISE_FLOOR = 1e-13
INFORMATION_FLOOR = 1e-8


def linear_reading(sensor: Sensor, k: int, x: Array, P: Array, y: Array, floor: float) -> tuple[Array, Array, Array]:
    """The residual, H and the noise covariance of the model: residual = H (state - x) + noise.

    Fading enters by its mean and variance, and a quantised reading as the middle of its interval. A missing or
    saturated component gets a zero row of H. `floor` is as in `floored`.
    """
    signal, H = sensor.linearise(k, x)
    noise = sensor.R(k)
    if sensor.gain_variance:
        noise = noise + sensor.gain_variance * (sandwich(H, P) + outer(signal))
    if sensor.mean_gain != 1:
        signal, H = sensor.mean_gain * signal, sensor.mean_gain * H
    if sensor.resolution is not None or sensor.saturation is not None:
        low, high = sensor.interval(y)
        usable = np.isfinite(high - low)
        y = np.where(usable, (low + high) / 2, np.nan)
        noise = noise + np.where(usable, (high - low) ** 2 / 12, 0)[..., None] * np.eye(sensor.size)
    return without_missing(y - signal - sensor.bias(k), H, floored(noise, sensor.least_noise(k), H, P, floor))


def floored(noise: Array, least: float, H: Array, P: Array, floor: float) -> Array:
    """Raise a noise whose smallest eigenvalue is `least` to the share `floor` of the signal's variance."""
    if least > floor * norm(H) ** 2 * norm(P) + ZERO_FLOOR:
        return noise
    wanted = floor * (H * H * P.diagonal(0, -2, -1)[..., None, :]).sum(axis=-1) + ZERO_FLOOR
    result: Array = noise + np.maximum(wanted - least, 0)[..., None] * np.eye(H.shape[-2])
    return result


def settled(sensor: Sensor, k: int, P: Array) -> Array:
    """P after an update. An exact sensor can leave nothing of it but rounding error, which may be negative."""
    return symmetric(P) if sensor.least_noise(k) > NOISE_FLOOR * norm(sensor.R(k)) else positive_part(P)


def without_missing(residual: Array, H: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Where the residual is NaN: a zero residual, a zero row of H, and a noise that is tied to no other."""
    if not math.isnan(norm(residual)):
        return residual, H, noise
    seen = ~np.isnan(residual)
    noise = np.where(outer(seen), noise, np.eye(seen.shape[-1]))
    return np.where(seen, residual, 0), H * seen[..., None], noise
