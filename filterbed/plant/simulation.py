"""Simulates the state and the exact readings, one tile of steps at a time. Arrays are [step, trial, ...]."""

import numpy as np

from filterbed.linalg import Array, consecutive_slices, noise_factor
from filterbed.model.array_types import PlantOutput
from filterbed.model.model import Model
from filterbed.model.plan import NodeClock
from filterbed.model.sampling_times import SamplingTimes
from filterbed.model.time_varying import Undefined, Varying
from filterbed.plant.exact_readings import Measurement
from filterbed.plant.motion import Motion
from filterbed.plant.noise import UnitNoise
from filterbed.randomness import TILE, Stream


class Simulation:
    """Draws the process and measurement noises of one block of trials, and drives `Motion` and `Measurement`.

    The truth runs ahead of the readings as far as the slowest clock needs, and is kept as far back as the fastest does.
    """

    def __init__(self, model: Model, trials: range) -> None:
        self._model = model
        self._motion = Motion(model, trials)
        self._measurements = [Measurement(model, node, trials) for node in model.nodes]

        # These lists hold w first, and then each sensor's v. Renaming a stream changes every result.
        self._covariances = [model.plant.Q, *(sensor.noise_covariance for sensor in model.sensors)]
        laws = model.plan.noise_laws()
        streams = [Stream(model.seed, trials, "process")]
        streams += [Stream(model.seed, trials, "noise", name) for name in model.names]
        self._sources = [
            UnitNoise(law, stream, covariance.shape[0])
            for law, stream, covariance in zip(laws, streams, self._covariances, strict=True)
        ]
        self._noise_factors: dict[Varying, Array] = {}

        self._times = SamplingTimes(model.plan)
        self._steps_to_simulate = self._times.steps_to_simulate()
        self._next_tile = 0
        # By tile:
        self._states: dict[int, Array] = {}
        self._sensor_noises: dict[int, list[Array]] = {}

    def advance(self, steps: range) -> PlantOutput:
        """Simulate the next tile. The readings are exact: before faults, resolution, saturation and schedules."""
        while self._next_tile * TILE < self._times.steps_needed(steps[-1]).stop:
            self._simulate_tile()
        tile = steps.start // TILE
        states = self._states[tile][: len(steps)]
        readings = []
        with np.errstate(all="ignore"):
            for node, v in enumerate(self._sensor_noises.pop(tile)):
                clock = self._model.plan.nodes[node].clock
                sampled = self._sampled_states(clock, steps) if clock in self._times.clocks else states
                readings.append(self._measurements[node].measure(steps, sampled, v[: len(steps)]))
        for old in range(next(iter(self._states)), self._times.steps_needed(steps.stop).start // TILE):
            self._states.pop(old, None)
        return PlantOutput(states, readings)

    def _simulate_tile(self) -> None:
        tile = self._next_tile
        steps = range(tile * TILE, self._steps_to_simulate)[:TILE]
        w, *sensor_noises = self._noises(steps)
        self._sensor_noises[tile] = sensor_noises
        self._states[tile] = self._motion.advance(steps, w)
        self._next_tile += 1

    def _sampled_states(self, clock: NodeClock, steps: range) -> Array:
        """The true states when this clock shows these steps. Angles turn the short way round between two steps."""
        times = self._times.at(clock, steps)
        before, after = (
            np.array([self._states[k // TILE][k % TILE] for k in whole.astype(int).tolist()])
            for whole in (np.floor(times), np.ceil(times))
        )
        sampled: Array = before + (times % 1)[:, None, None] * self._model.plant.difference(after, before)
        return sampled

    def _noises(self, steps: range) -> list[Array]:
        unit = [source.draw(steps) for source in self._sources]
        if self._model.correlated:
            return self._correlate(steps, unit)
        return [self._scaled(steps, part, covariance) for part, covariance in zip(unit, self._covariances, strict=True)]

    def _correlate(self, steps: range, unit: list[Array]) -> list[Array]:
        """The joint factor is lower triangular, so w depends on its own stream alone."""
        joint = np.array([self._model.joint_noise(k, self._model.nodes) for k in steps])
        mixed = np.concatenate(unit, axis=-1) @ noise_factor(joint).mT
        return [mixed[..., columns] for columns in consecutive_slices(part.shape[-1] for part in unit)]

    def _scaled(self, steps: range, unit: Array, covariance: Varying) -> Array:
        if isinstance(covariance, Undefined):  # it depends on the state, so `Motion` or `Measurement` scales it
            return unit
        if covariance.varies or covariance not in self._noise_factors:
            self._noise_factors[covariance] = noise_factor(covariance.at_steps(steps))
        result: Array = unit @ self._noise_factors[covariance].mT
        return result
