"""The plant without I/O: chunks of true states and readings, in the order of the run's pace."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.plant.instrument import Instrument
from filterbed.plant.recording import Recording
from filterbed.plant.simulation import Simulation
from filterbed.protocol.codec import to_bytes
from filterbed.protocol.messages import Truth
from filterbed.protocol.pace import Chunk
from filterbed.randomness import TILE


class PlantCore:
    def __init__(self, model: Model) -> None:
        self._model = model

    def publish(self, chunk: Chunk) -> tuple[Array, list[Array]]:
        """The states, and each node's readings, as [step, trial, ...]."""
        model = self._model
        if chunk.steps.start == 0:
            self._source = (Recording if model.plan["recording"] else Simulation)(model, chunk.trials)
            self._instruments = [Instrument(model, node, chunk.trials) for node in range(len(model.names))]
        states, readings = [], []
        for offset in range(0, len(chunk.steps), TILE):
            steps = chunk.steps[offset : offset + TILE]
            x, exact = self._source.advance(steps)
            states.append(x)
            readings.append([each.read(steps, y) for each, y in zip(self._instruments, exact, strict=True)])
        return np.concatenate(states), [np.concatenate(tiles) for tiles in zip(*readings, strict=True)]


def truth_message(model: Model, chunk: Chunk, states: Array, readings: list[Array]) -> Truth:
    wanted = model.trials_with_readings(chunk.trials)
    return Truth(chunk.block, chunk.steps.start, to_bytes(states), [to_bytes(y[:, :wanted]) for y in readings])
