"""How a run is cut into blocks of trials and chunks of steps, so that memory is bounded whatever its size.

The cut depends on the scenario alone, so every engine does the same arithmetic.
"""

from collections.abc import Iterator
from typing import NamedTuple

from filterbed.model.model import Model
from filterbed.randomness import TILE

CHUNKS_AHEAD = 3  # the plant publishes at most this many chunks that have not been logged

_MOST_TRIALS = 4096
_NUMBERS_IN_A_CHUNK = 12_000_000  # over all nodes and links


class Chunk(NamedTuple):
    block: int
    trials: range
    steps: range


class Pace:
    def __init__(self, model: Model) -> None:
        n, nodes = len(model.plant.states), len(model.names)
        per_trial_step = nodes * (n * n + n + 4) + len(model.plan["links"])
        self.blocks = -(-model.trials // max(1, min(_MOST_TRIALS, _NUMBERS_IN_A_CHUNK // (TILE * per_trial_step))))
        self.block_size = -(-model.trials // self.blocks)
        most_tiles = 1 if model.plan["clock"] == "realtime" else 4  # a long chunk would make the plant late
        self.chunk_length = TILE * max(1, min(most_tiles, 20_000 // (TILE * per_trial_step * self.block_size)))
        self._trials, self._steps = model.trials, model.steps
        self._per_block = -(-model.steps // self.chunk_length)

    def __len__(self) -> int:
        return self.blocks * self._per_block

    def __getitem__(self, index: int) -> Chunk:
        block, position = divmod(index, self._per_block)
        first = position * self.chunk_length
        return Chunk(block, self.trials_of(block), range(first, min(first + self.chunk_length, self._steps)))

    def __iter__(self) -> Iterator[Chunk]:
        return (self[index] for index in range(len(self)))

    def trials_of(self, block: int) -> range:
        return range(block * self.block_size, min((block + 1) * self.block_size, self._trials))
