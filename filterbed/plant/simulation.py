"""The simulated state and sensor noises, a tile of steps at a time. Arrays are [step, trial, ...]."""

import numpy as np

from filterbed.errors import Diverged
from filterbed.linalg import Array, apply, noise_factor
from filterbed.model.model import Model, Varying
from filterbed.randomness import TILE, Stream

_LARGEST = 1e150  # its square is still finite


def over_steps(matrix: Varying, steps: range, vectors: Array) -> Array:
    """M(k) v for every step and trial."""
    result: Array = vectors @ (matrix.over(steps).mT if matrix.varies else matrix(0).T)
    return result


class Simulation:
    def __init__(self, model: Model, trials: range) -> None:
        self._model = model
        plant = model.plant
        self._streams = {name: Stream(model.seed, trials, name) for name in ("start", "process", "f", "xi")}
        self._sensor_streams = [Stream(model.seed, trials, "noise", name) for name in model.names]
        self._factors: dict[int, Array] = {}
        self._x = plant.x0 + apply(noise_factor(plant.P0), self._streams["start"].normal(0, len(plant.x0))[0])

    def advance(self, steps: range) -> tuple[Array, list[Array]]:
        """The states at these steps, and each sensor's reading before resolution, schedule and faults."""
        w, *noises = self._noises(steps)
        states = self._states(steps, over_steps(self._model.plant.B, steps, w))
        return states, [self._measure(node, steps, states, v) for node, v in enumerate(noises)]

    def _noises(self, steps: range) -> list[Array]:
        """w and each sensor's v. The joint factor is lower triangular, so w depends on its own stream alone."""
        model = self._model
        covariances = [model.plant.Q, *(sensor.noise_covariance for sensor in model.sensors)]
        streams = [self._streams["process"], *self._sensor_streams]
        white = [
            stream.normal(steps.start // TILE, covariance.shape[0])[: len(steps)]
            for stream, covariance in zip(streams, covariances, strict=True)
        ]
        if model.correlated:
            joint = np.array([model.joint_noise(k, list(range(len(model.names)))) for k in steps])
            mixed = np.concatenate(white, axis=-1) @ noise_factor(joint).mT
            return np.split(mixed, np.cumsum([part.shape[-1] for part in white])[:-1], axis=-1)
        for i, covariance in enumerate(covariances):
            if covariance.varies or i not in self._factors:
                self._factors[i] = noise_factor(covariance.over(steps) if covariance.varies else covariance(0)).mT
        return [part @ self._factors[i] for i, part in enumerate(white)]

    def _states(self, steps: range, additive: Array) -> Array:
        plant, x = self._model.plant, self._x
        tile, n = steps.start // TILE, x.shape[1]
        if plant.nonlinearity:
            eta = self._streams["f"].normal(tile, n * len(plant.nonlinearity))
        if plant.multiplicative:
            xi = self._streams["xi"].normal(tile, len(plant.multiplicative))
        states = np.empty((len(steps), *x.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for row, k in enumerate(steps):
                states[row] = x
                after = apply(plant.A(k), x) + additive[row]
                for i, (d, c, variance) in enumerate(plant.nonlinearity):
                    amount = (np.abs(x) * eta[row, :, i * n : (i + 1) * n]).dot(c(k) * variance**0.5)
                    after += amount[:, None] * d(k)
                for i, (G, variance) in enumerate(plant.multiplicative):
                    after += variance**0.5 * xi[row, :, i, None] * apply(G(k), x)
                x = after
        self._x = x
        if not (bounded := (np.abs(states) < _LARGEST).all(axis=(1, 2))).all():
            raise Diverged(
                f"the plant diverged at step {steps[int(np.argmin(bounded))]}: its state passed {_LARGEST:g}"
            )
        return states

    def _measure(self, node: int, steps: range, states: Array, v: Array) -> Array:
        sensor = self._model.sensor(node)
        if sensor.range_to is None:
            signal = over_steps(sensor.H, steps, states)
        else:
            signal = np.array([sensor.linearise(k, x)[0] for k, x in zip(steps, states, strict=True)])
        gain: Array | float = sensor.mean_gain
        if len(sensor.gains) > 1:
            lots = self._sensor_streams[node].beside("fading").uniform(steps.start // TILE)[: len(steps)]
            gain = sensor.gains[np.searchsorted(np.cumsum(sensor.probabilities)[:-1], lots, side="right")]
        result: Array = gain * signal + sensor.bias.over(steps)[:, None] + over_steps(sensor.noise_gain, steps, v)
        return result
