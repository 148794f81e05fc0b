"""The plant without I/O: computes the true states and the readings, one chunk at a time."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.array_types import PlantOutput
from filterbed.model.model import Model
from filterbed.model.plan import RecordingPlan
from filterbed.plant.sensor_effects import Instrument
from filterbed.plant.simulation import Simulation
from filterbed.protocol.chunks import Chunk
from filterbed.protocol.codec import to_array, to_bytes
from filterbed.protocol.messages import Truth
from filterbed.randomness import TILE


class PlantCore:
    """Produces a run's true states and readings, from the simulation or from a recording.

    The output depends only on the plan and the timeline, never on the filters, the network or the engine.
    """

    _source: "Simulation | _Playback"
    _instruments: list[Instrument]
    _exact: PlantOutput  # the latest tile, before the instruments
    _tile: PlantOutput  # the same after them, if it is published in parts

    def __init__(self, model: Model) -> None:
        self._model = model
        if model.plan.functions() or model.plan.plant.continuous:
            # Trigger their imports here, where they cannot delay a real-time step.
            self._start_block(range(1))

    def publish(self, chunk: Chunk) -> PlantOutput:
        """Compute the next chunk. Chunks must come in the order of `Chunking`, each once.

        Raises Diverged if the state overflows, and ModelError if the user's plant or sensor fails.
        """
        if chunk.starts_a_block:
            self._start_block(chunk.trials)
        row = chunk.steps.start % TILE
        if len(chunk.steps) < TILE:  # part of a tile
            if row == 0:
                self._tile = self._advance_tile(range(chunk.steps.start, self._model.steps)[:TILE])
            rows = slice(row, row + len(chunk.steps))
            return PlantOutput(self._tile.states[rows], [y[rows] for y in self._tile.readings])
        tiles = [self._advance_tile(chunk.steps[first : first + TILE]) for first in range(0, len(chunk.steps), TILE)]
        states = np.concatenate([tile.states for tile in tiles])
        readings = [np.concatenate([tile.readings[node] for tile in tiles]) for node in self._model.nodes]
        return PlantOutput(states, readings)

    def publish_again(self, chunk: Chunk) -> PlantOutput:
        """Recompute the latest chunk's readings under the current timeline. The chunk must be a single tile."""
        for instrument in self._instruments:
            instrument.rewind_tile()
        return self._read(chunk.steps)

    def _start_block(self, trials: range) -> None:
        model = self._model
        if model.plan.recording:
            self._source = _Playback(model.plan.recording, trials)
        else:
            self._source = Simulation(model, trials)
        self._instruments = [Instrument(model, node, trials) for node in model.nodes]

    def _advance_tile(self, steps: range) -> PlantOutput:
        self._exact = self._source.advance(steps)
        return self._read(steps)

    def _read(self, steps: range) -> PlantOutput:
        states, exact = self._exact
        readings = [instrument.read(steps, y) for instrument, y in zip(self._instruments, exact, strict=True)]
        return PlantOutput(states, readings)


class _Playback:
    """Replays a recording in place of the simulation. Every trial gets the same rows, but its own network faults."""

    def __init__(self, recording: RecordingPlan, trials: range) -> None:
        shape = (recording.rows, 1, -1)  # [step, one trial, state or component]
        self._tables = [to_array(data, shape) for data in (recording.truth, *recording.readings)]
        self._trials = len(trials)

    def advance(self, steps: range) -> PlantOutput:
        states, *readings = (np.repeat(table[steps.start : steps.stop], self._trials, axis=1) for table in self._tables)
        return PlantOutput(states, readings)


def distances_of(model: Model, chunk: Chunk, output: PlantOutput) -> list[Array]:
    """Each node's link lengths [step, trial, outgoing link]; an empty list if the plan does not track distances."""
    if not model.plan.tracks_distances:
        return []
    with np.errstate(all="ignore"):
        return model.spacing.from_each_node(chunk.steps, output.states)


def truth_message(model: Model, chunk: Chunk, output: PlantOutput) -> Truth:
    """The chunk's true states for the coordinator, with the readings of the trials that it needs."""
    wanted = model.trials_with_readings(chunk.trials)
    readings = [to_bytes(y[:, :wanted]) for y in output.readings]
    return Truth(chunk.block, chunk.steps.start, to_bytes(output.states), readings)
