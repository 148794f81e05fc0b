"""A recording in place of the simulation. Every trial gets the same rows, and meets its own network."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.array_types import PlantOutput
from filterbed.model.plan import RecordingPlan
from filterbed.protocol.codec import to_array


class Playback:
    def __init__(self, recording: RecordingPlan, trials: range) -> None:
        shape = (recording.rows, 1, -1)  # [step, one trial, state or component]
        self._states = to_array(recording.truth, shape)
        self._readings = [to_array(data, shape) for data in recording.readings]
        self._trials = len(trials)

    def advance(self, steps: range) -> PlantOutput:
        def in_each_trial(table: Array) -> Array:
            return np.repeat(table[steps.start : steps.stop], self._trials, axis=1)

        return PlantOutput(in_each_trial(self._states), [in_each_trial(table) for table in self._readings])
