"""The simulated state and sensor noises, a tile of steps at a time. Arrays are [step, trial, ...]."""

import numpy as np

from filterbed.errors import Diverged
from filterbed.linalg import HUGE, Array, apply, consecutive_slices, noise_factor
from filterbed.model.model import Model
from filterbed.model.pairs import PlantOutput
from filterbed.model.varying import Varying
from filterbed.randomness import TILE, Stream


def _apply_over_steps(matrix: Varying, steps: range, vectors: Array) -> Array:
    """M(k) v for every step and trial."""
    result: Array = vectors @ _at_steps(matrix, steps).mT
    return result


def _at_steps(matrix: Varying, steps: range) -> Array:
    """[step, row, column], or without the step axis if the matrix is constant."""
    if matrix.varies:
        return matrix.over(steps)
    return matrix(0)


class Simulation:
    def __init__(self, model: Model, trials: range) -> None:
        self._model = model
        # The names of the streams are part of every result.
        self._process_stream = Stream(model.seed, trials, "process")
        self._nonlinearity_stream = Stream(model.seed, trials, "f")
        self._multiplicative_stream = Stream(model.seed, trials, "xi")
        self._sensor_streams = [Stream(model.seed, trials, "noise", name) for name in model.names]
        self._noise_factors: dict[Varying, Array] = {}

        plant = model.plant
        white = Stream(model.seed, trials, "start").normal(0, plant.size)[0]
        self._x = plant.x0 + apply(noise_factor(plant.P0), white)  # [trial, state]

    def advance(self, steps: range) -> PlantOutput:
        """The readings are exact: before faults, resolution, saturation and schedules."""
        w, *each_v = self._noises(steps)
        states = self._states(steps, _apply_over_steps(self._model.plant.B, steps, w))
        return PlantOutput(states, [self._measure(node, steps, states, v) for node, v in enumerate(each_v)])

    def _noises(self, steps: range) -> list[Array]:
        """w, and then each sensor's v."""
        model = self._model
        covariances = [model.plant.Q, *(sensor.noise_covariance for sensor in model.sensors)]
        streams = [self._process_stream, *self._sensor_streams]
        white = [
            stream.normal(steps.start // TILE, covariance.shape[0])[: len(steps)]
            for stream, covariance in zip(streams, covariances, strict=True)
        ]
        if model.correlated:
            return self._correlate(steps, white)
        return [part @ self._factor(covariance, steps).mT for part, covariance in zip(white, covariances, strict=True)]

    def _correlate(self, steps: range, white: list[Array]) -> list[Array]:
        """The joint factor is lower triangular, so w depends on its own stream alone."""
        joint = np.array([self._model.joint_noise(k, self._model.nodes) for k in steps])
        mixed = np.concatenate(white, axis=-1) @ noise_factor(joint).mT
        return [mixed[..., own] for own in consecutive_slices(part.shape[-1] for part in white)]

    def _factor(self, covariance: Varying, steps: range) -> Array:
        if covariance.varies or covariance not in self._noise_factors:
            self._noise_factors[covariance] = noise_factor(_at_steps(covariance, steps))
        return self._noise_factors[covariance]

    def _states(self, steps: range, additive_noise: Array) -> Array:
        """x(k+1) = step(k, x) + B w + Σ d Σ c_j |x_j| η_j + Σ ξ G x."""
        plant = self._model.plant
        tile = steps.start // TILE
        if plant.nonlinearity:
            terms = len(plant.nonlinearity)
            eta = self._nonlinearity_stream.normal(tile, terms * plant.size)
            eta = eta.reshape(TILE, -1, terms, plant.size)  # [step, trial, term, state]
        if plant.multiplicative:
            xi = self._multiplicative_stream.normal(tile, len(plant.multiplicative))  # [step, trial, term]

        states = np.empty((len(steps), *self._x.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for row, k in enumerate(steps):
                x = states[row] = self._x
                next_x = plant.step(k, x) + additive_noise[row]
                for term, (d, c, variance) in enumerate(plant.nonlinearity):
                    amount = (np.abs(x) * eta[row, :, term]).dot(c(k) * variance**0.5)
                    next_x += amount[:, None] * d(k)
                for term, (G, variance) in enumerate(plant.multiplicative):
                    next_x += variance**0.5 * xi[row, :, term, None] * apply(G(k), x)
                self._x = next_x

        bounded = (np.abs(states) < HUGE).all(axis=(1, 2))  # [step]
        if not bounded.all():
            first = steps[int(np.argmin(bounded))]
            raise Diverged(f"the plant diverged at step {first}: its state passed {HUGE:g}")
        return states

    def _measure(self, node: int, steps: range, states: Array, v: Array) -> Array:
        """y = ρ h(x) + bias + D v."""
        sensor = self._model.sensor(node)
        if sensor.range_to is None:
            signal = _apply_over_steps(sensor.H, steps, states)
        else:
            signal = np.array([sensor.linearise(k, x).value for k, x in zip(steps, states, strict=True)])
        bias = sensor.bias.over(steps)[:, None]
        result: Array = self._gains(node, steps) * signal + bias + _apply_over_steps(sensor.noise_gain, steps, v)
        return result

    def _gains(self, node: int, steps: range) -> Array | float:
        """ρ as [step, trial, 1], or a number if it does not fade."""
        sensor = self._model.sensor(node)
        if len(sensor.gains) == 1:
            return sensor.mean_gain
        lots = self._sensor_streams[node].beside("fading").uniform(steps.start // TILE)[: len(steps)]
        boundaries = np.cumsum(sensor.probabilities)[:-1]
        gains: Array = sensor.gains[np.searchsorted(boundaries, lots, side="right")]
        return gains
