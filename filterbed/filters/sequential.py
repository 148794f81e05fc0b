"""Filters the readings of many sensors, one component at a time. `relay` and the central filter share it.

With plain sensors this is the Kalman filter. Each possible fading gain gives an update of its own, and these
are weighed by their likelihood and merged. A quantised or saturated reading counts as its interval. Noises that
are correlated ride along in the state until the step is over.
"""

import numpy as np

from filterbed.filters.base import Estimate
from filterbed.filters.truncated_normal import truncated_normal
from filterbed.linalg import ZERO_FLOOR, Array, apply, outer, sandwich, symmetric
from filterbed.model.model import Model, Sensor

MOST_CORRELATED_COMPONENTS = 64
_NOISE_FLOOR = 1e-12  # as a share of the signal's variance; it keeps P positive under an exact sensor
# Gains are weighed by Student's t with this many degrees of freedom. A merged estimate has heavier tails than
# its Gaussian, and a Gaussian likelihood would rule out the right gain too readily and turn overconfident.
_TAILS = 8


def correlation_refusal(model: Model) -> str | None:
    components = sum(len(node["bias"]) for node in model.plan["nodes"])
    if model.correlated and components > MOST_CORRELATED_COMPONENTS:
        return f"handles correlated noises in at most {MOST_CORRELATED_COMPONENTS} components, not {components}"
    return None


class SequentialFilter:
    def __init__(self, model: Model, nodes: list[int]) -> None:
        self._model, self._nodes = model, nodes
        ends = np.cumsum([model.sensor(node).size for node in nodes]).tolist()
        self.columns = {node: slice(end - model.sensor(node).size, end) for node, end in zip(nodes, ends, strict=True)}
        self.width: int = ends[-1]

    def step(self, k: int, prediction: Estimate, readings: Array) -> tuple[Estimate, Estimate]:
        """The estimate of step k and the prediction of the next. `readings` is [trial, all components]."""
        model, (x, P) = self._model, prediction
        n = x.shape[1]
        z, Z = _extended(x, P, model.joint_effect(k, self._nodes)) if model.correlated else prediction
        heard = list(np.count_nonzero(readings == readings, axis=0))  # NaN equals nothing
        for node, columns in self.columns.items():
            if not any(heard[columns]):
                continue
            sensor, y = model.sensor(node), readings[:, columns]
            R = sensor.R(k)
            if model.correlated:
                z, Z = _absorb(sensor, k, x, z, Z, y, noise_at=2 * n + columns.start)
            elif sensor.size > 1 and np.count_nonzero(R) > np.count_nonzero(R.diagonal()):
                z, Z = _absorb(sensor, k, x, *_extended(z, Z, R), y, noise_at=n)
                z, Z = z[:, :n], Z[:, :n, :n]
            else:
                z, Z = _absorb(sensor, k, x, z, Z, y, noise_at=None)
        x, P = z[:, :n], symmetric(Z[:, :n, :n])
        if not model.correlated:
            return (x, P), model.plant.predict(k, x, P)
        transition = np.hstack([model.plant.A(k), np.eye(n), np.zeros((n, self.width))])  # x' = A x + B w
        ahead = sandwich(transition, Z) + model.plant.state_noise(k, P + outer(x))
        return (x, P), (apply(transition, z), symmetric(ahead))


def _dot(left: Array, right: Array) -> Array:
    result: Array = np.einsum("...i,...i->...", left, right)
    return result


def _extended(z: Array, Z: Array, noise: Array) -> Estimate:
    trials, size = z.shape
    wider = np.zeros((trials, size + len(noise), size + len(noise)))
    wider[:, :size, :size], wider[:, size:, size:] = Z, noise
    return np.pad(z, ((0, 0), (0, len(noise)))), wider


def _absorb(sensor: Sensor, k: int, x: Array, z: Array, Z: Array, y: Array, noise_at: int | None) -> Estimate:
    """One sensor's reading, linearised at x. Inside, arrays are [gain, trial, ...]."""
    before, n = (z, Z), x.shape[1]
    gains = sensor.gains[:, None]
    signal, H = sensor.linearise(k, x)
    intercept = signal - apply(H, x)
    low, high = sensor.interval(y)
    score = np.log(sensor.probabilities)[:, None]
    for j in range(sensor.size):
        seen = ~np.isnan(y[:, j])
        h = np.zeros((len(gains), len(x) if H.ndim == 3 else 1, z.shape[-1]))
        h[..., :n] = gains[..., None] * H[..., j, :]
        if noise_at is not None:
            h[..., noise_at + j] = 1
        expected = _dot(h, z) + gains * intercept[:, j] + sensor.bias(k)[j]
        cross = np.einsum("...ij,...j->...i", Z, h)
        least = _NOISE_FLOOR * _dot(h * h, Z.diagonal(0, -2, -1)) + ZERO_FLOOR
        variance = _dot(h, cross).clip(min=0) + np.maximum(sensor.R(k)[j, j] if noise_at is None else 0, least)
        deviation = np.sqrt(variance)

        mean, left = (y[:, j] - expected) / deviation, 0.0
        likelihood = -(_TAILS + 1) / 2 * np.log1p(mean**2 / _TAILS) - np.log(deviation)
        if low is not high:
            ranged = high[:, j] > low[:, j]
            moments = truncated_normal((low[:, j] - expected) / deviation, (high[:, j] - expected) / deviation)
            mean, left, likelihood = np.where(ranged, moments, [mean, np.zeros_like(mean), likelihood])
        z = z + cross * np.where(seen, mean / deviation, 0)[..., None]
        Z = Z - outer(cross) * np.where(seen, (1 - left) / variance, 0)[..., None, None]
        score = score + np.where(seen, likelihood, 0)
    if len(gains) == 1:
        return z[0], Z[0]

    weights = np.exp(score - score.max(axis=0))
    weights /= weights.sum(axis=0)
    merged = np.einsum("gt,gti->ti", weights, z)
    spread = np.einsum("gt,gtij->tij", weights, Z + outer(z - merged))
    silent = np.count_nonzero(y == y, axis=1) == 0  # these trials stay as they are to the last bit
    return np.where(silent[:, None], before[0], merged), np.where(silent[:, None, None], before[1], spread)
