"""The plant without I/O: chunks of true states and readings, in the order of the run's pace."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.array_types import PlantOutput
from filterbed.model.model import Model
from filterbed.plant.instrument import Instrument
from filterbed.plant.playback import Playback
from filterbed.plant.simulation import Simulation
from filterbed.protocol.chunks import Chunk
from filterbed.protocol.codec import to_bytes
from filterbed.protocol.messages import Truth
from filterbed.randomness import TILE


class PlantCore:
    _source: Simulation | Playback
    _instruments: list[Instrument]
    _exact: PlantOutput  # of the latest tile

    def __init__(self, model: Model) -> None:
        self._model = model
        if model.plan.functions() or model.plan.plant.continuous:  # their imports, now and not in a real-time step
            self._start_block(range(1))

    def publish(self, chunk: Chunk) -> PlantOutput:
        if chunk.starts_a_block:
            self._start_block(chunk.trials)
        tiles = [self._tile(chunk.steps[first : first + TILE]) for first in range(0, len(chunk.steps), TILE)]
        states = np.concatenate([tile.states for tile in tiles])
        readings = [np.concatenate([tile.readings[node] for tile in tiles]) for node in self._model.nodes]
        return PlantOutput(states, readings)

    def publish_again(self, chunk: Chunk) -> PlantOutput:
        """The latest chunk, which must be a single tile, under the timeline as it is now."""
        for instrument in self._instruments:
            instrument.forget_the_last_tile()
        return self._read(chunk.steps)

    def _start_block(self, trials: range) -> None:
        model = self._model
        if model.plan.recording:
            self._source = Playback(model.plan.recording, trials)
        else:
            self._source = Simulation(model, trials)
        self._instruments = [Instrument(model, node, trials) for node in model.nodes]

    def _tile(self, steps: range) -> PlantOutput:
        self._exact = self._source.advance(steps)
        return self._read(steps)

    def _read(self, steps: range) -> PlantOutput:
        states, exact = self._exact
        readings = [instrument.read(steps, y) for instrument, y in zip(self._instruments, exact, strict=True)]
        return PlantOutput(states, readings)


def distances_of(model: Model, chunk: Chunk, output: PlantOutput) -> list[Array]:
    """For each node, [step, trial, outgoing link]; an empty list where the plan does not track them."""
    if not model.plan.tracks_distances:
        return []
    with np.errstate(all="ignore"):
        return model.spacing.from_each_node(chunk.steps, output.states)


def truth_message(model: Model, chunk: Chunk, output: PlantOutput) -> Truth:
    wanted = model.trials_with_readings(chunk.trials)
    readings = [to_bytes(y[:, :wanted]) for y in output.readings]
    return Truth(chunk.block, chunk.steps.start, to_bytes(output.states), readings)
