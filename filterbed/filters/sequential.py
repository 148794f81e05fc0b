"""Filters the readings of many sensors, one component at a time. `relay` and the central filter share it.

For a component y = h'z + noise with the variance r, of a state z with the covariance Z:

    s  = h'Z h + r
    z⁺ = z + Z h m / √s
    Z⁺ = Z - Z h h'Z (1 - v) / s

For an exact value m = (y - h'z) / √s and v = 0, which is the Kalman filter. For a quantised or saturated one, m and v
are the mean and variance of that normalised innovation within its interval. Each possible fading gain g gives an
update of its own, and these are merged with weights w ∝ probability × likelihood:

    z⁺ = Σ w z_g        Z⁺ = Σ w (Z_g + (z_g - z⁺)(z_g - z⁺)')

Usually z is x. Noises that are correlated ride along in it until the step is over: z = [x; B w; each sensor's D v].
"""

from typing import NamedTuple

import numpy as np

from filterbed.filters.truncated_normal import Moments, truncated_normal
from filterbed.linalg import (
    ZERO_FLOOR,
    Array,
    apply,
    consecutive_slices,
    count_known,
    diagonal,
    dot,
    outer,
    sandwich,
    symmetric,
)
from filterbed.model.model import Model
from filterbed.model.pairs import Estimate
from filterbed.model.sensor import Sensor

_MOST_CORRELATED_COMPONENTS = 64
_NOISE_FLOOR = 1e-12  # as a share of the signal's variance; it keeps P positive under an exact sensor
# Gains are weighed by Student's t with this many degrees of freedom. A merged estimate has heavier tails than
# its Gaussian, and a Gaussian likelihood would rule out the right gain too readily and turn overconfident.
_TAILS = 8


def correlation_refusal(model: Model) -> str | None:
    components = sum(node.size for node in model.plan.nodes)
    if model.correlated and components > _MOST_CORRELATED_COMPONENTS:
        return f"handles correlated noises in at most {_MOST_CORRELATED_COMPONENTS} components, not {components}"
    return None


class Filtered(NamedTuple):
    estimate: Estimate  # of this step
    prediction: Estimate  # of the next


class SequentialFilter:
    def __init__(self, model: Model, nodes: list[int]) -> None:
        self._model = model
        self._nodes = nodes
        sizes = [model.sensor(node).size for node in nodes]
        self.columns = dict(zip(nodes, consecutive_slices(sizes), strict=True))  # each node's, among all components
        self.width = sum(sizes)

    def step(self, k: int, prediction: Estimate, readings: Array) -> Filtered:
        """`readings` is [trial, all components], with NaN where there is none."""
        model = self._model
        n = model.plant.size
        joint = prediction  # z and Z
        if model.correlated:
            joint = _extended(prediction, model.joint_effect(k, self._nodes))

        trials_heard = count_known(readings, axis=0).tolist()  # [component]
        for node, columns in self.columns.items():
            if not any(trials_heard[columns]):
                continue
            sensor = model.sensor(node)
            y = readings[:, columns]
            if model.correlated:
                joint = _absorb(sensor, k, prediction.x, joint, y, noise_at=2 * n + columns.start)
            elif sensor.size > 1 and not _is_diagonal(sensor.R(k)):  # its noise rides along for its own components
                wider = _absorb(sensor, k, prediction.x, _extended(joint, sensor.R(k)), y, noise_at=n)
                joint = _leading(wider, n)
            else:
                joint = _absorb(sensor, k, prediction.x, joint, y, noise_at=None)

        x, P = _leading(joint, n)
        estimate = Estimate(x, symmetric(P))
        if model.correlated:
            return Filtered(estimate, self._predict_with_known_noise(k, estimate, joint))
        return Filtered(estimate, model.plant.predict(k, *estimate))

    def _predict_with_known_noise(self, k: int, estimate: Estimate, joint: Estimate) -> Estimate:
        """The readings have told something of B w, so the next state is [A I 0] z, about the estimate."""
        plant = self._model.plant
        x, P = estimate
        z, Z = joint
        next_x, A = plant.linearise(k, x)
        intercept = next_x - apply(A, x)
        transition = np.hstack([A, np.eye(plant.size), np.zeros((plant.size, self.width))])
        next_P = sandwich(transition, Z) + plant.state_noise(k, P + outer(x))
        return Estimate(apply(transition, z) + intercept, symmetric(next_P))


def _is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def _extended(joint: Estimate, noise: Array) -> Estimate:
    """With a noise of this covariance, as yet unknown, appended to the state."""
    z, Z = joint
    trials, size = z.shape
    wider = np.zeros((trials, size + len(noise), size + len(noise)))
    wider[:, :size, :size] = Z
    wider[:, size:, size:] = noise
    return Estimate(np.pad(z, ((0, 0), (0, len(noise)))), wider)


def _leading(joint: Estimate, size: int) -> Estimate:
    return Estimate(joint.x[:, :size], joint.P[:, :size, :size])


def _absorb(sensor: Sensor, k: int, x: Array, before: Estimate, y: Array, noise_at: int | None) -> Estimate:
    """One sensor's reading, linearised at x. `noise_at` is where its noise stands in z, if it does.

    Inside, arrays are [gain, trial, ...].
    """
    z, Z = before
    gains = sensor.gains[:, None]
    signal, H = sensor.linearise(k, x)
    intercept = signal - apply(H, x)
    trials_of_H = len(x) if H.ndim == 3 else 1
    low, high = sensor.interval(y)
    log_weights = np.log(sensor.probabilities)[:, None]
    for j in range(sensor.size):
        h = np.zeros((len(gains), trials_of_H, z.shape[-1]))
        h[..., : x.shape[1]] = gains[..., None] * H[..., j, :]
        if noise_at is None:
            r = sensor.R(k)[j, j]
        else:
            r = 0
            h[..., noise_at + j] = 1
        Zh = np.einsum("...ij,...j->...i", Z, h)
        least_r = _NOISE_FLOOR * dot(h * h, diagonal(Z)) + ZERO_FLOOR
        s = dot(h, Zh).clip(min=0) + np.maximum(r, least_r)
        deviation = np.sqrt(s)
        expected = dot(h, z) + gains * intercept[:, j] + sensor.bias(k)[j]

        innovation = _exact_innovation(y[:, j], expected, deviation)
        if sensor.is_coarse:
            within = truncated_normal((low[:, j] - expected) / deviation, (high[:, j] - expected) / deviation)
            is_interval = high[:, j] > low[:, j]
            innovation = Moments(*np.where(is_interval, within, innovation))
        m, v, log_likelihood = innovation

        seen = ~np.isnan(y[:, j])
        z = z + Zh * np.where(seen, m / deviation, 0)[..., None]
        Z = Z - outer(Zh) * np.where(seen, (1 - v) / s, 0)[..., None, None]
        log_weights = log_weights + np.where(seen, log_likelihood, 0)
    if len(gains) == 1:
        return Estimate(z[0], Z[0])

    merged = _merged(z, Z, log_weights)
    silent = count_known(y, axis=1) == 0  # these trials stay as they are to the last bit
    return Estimate(np.where(silent[:, None], before.x, merged.x), np.where(silent[:, None, None], before.P, merged.P))


def _exact_innovation(y: Array, expected: Array, deviation: Array) -> Moments:
    m = (y - expected) / deviation
    log_density = -(_TAILS + 1) / 2 * np.log1p(m**2 / _TAILS) - np.log(deviation)
    return Moments(m, np.zeros(m.shape), log_density)


def _merged(z: Array, Z: Array, log_weights: Array) -> Estimate:
    """One Gaussian with the mean and covariance of the mixture over the gains."""
    w = np.exp(log_weights - log_weights.max(axis=0))
    w /= w.sum(axis=0)
    mean = np.einsum("gt,gti->ti", w, z)
    return Estimate(mean, np.einsum("gt,gtij->tij", w, Z + outer(z - mean)))
