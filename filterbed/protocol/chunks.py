"""How a run is cut into blocks of trials and chunks of steps, so that memory is bounded whatever its size.

The cut depends on the plan alone, so every member and every engine does the same arithmetic.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from filterbed.model.plan import Plan
from filterbed.randomness import TILE

CHUNKS_AHEAD = 3  # the plant publishes at most this many chunks that have not been logged
READING_LEAD = 0.5  # steps by which a reading is published early on the real-time clock, to be there on time

_MOST_TRIALS = 4096  # in a block
_MOST_TILES = 4  # in a chunk
# Counts of the numbers that all nodes together report.
_MOST_NUMBERS_IN_A_TILE = 12_000_000
_NUMBERS_WORTH_A_CHUNK = 20_000  # below this, the frames cost more than what they carry

_NODES_WITH_NO_SLACK = 100

# On the real-time clock, a node that is further behind than both of these has stalled.
_STALL_SECONDS = 0.25
_STALL_STEPS = 3.0


def timeout_scale(plan: Plan) -> float:
    """How many times less often the members of this cluster wake while they wait, and say that they do."""
    if plan.is_realtime:
        return 1.0
    return max(1.0, len(plan.nodes) / _NODES_WITH_NO_SLACK)


def steps_of_a_stall(period: float) -> float:
    return max(_STALL_STEPS, _STALL_SECONDS / period)


def steps_of_silence(period: float) -> int:
    """After so many, a node says that it has not heard a sender. Half of them outlast any lag short of a stall."""
    return 2 * math.ceil(steps_of_a_stall(period)) + 2


class Chunk(NamedTuple):
    """Consecutive steps of one block."""

    block: int
    trials: range
    steps: range

    @property
    def starts_a_block(self) -> bool:
        return self.steps.start == 0


class Chunking:
    """The chunks of a run, in order: all of block 0, then all of block 1, and so on."""

    def __init__(self, plan: Plan, most_trials: int = _MOST_TRIALS) -> None:
        self._trials = plan.trials
        self._steps = plan.steps
        states = len(plan.plant.states)
        packets = len(plan.links) * plan.rounds
        numbers_in_a_step = len(plan.nodes) * (states * states + states + 4) + packets  # of one trial
        numbers_in_a_tile = TILE * numbers_in_a_step

        largest_block = _between(1, _MOST_NUMBERS_IN_A_TILE // numbers_in_a_tile, most_trials)
        self.blocks = math.ceil(plan.trials / largest_block)
        self.block_size = math.ceil(plan.trials / self.blocks)

        tiles = _between(1, _NUMBERS_WORTH_A_CHUNK // (numbers_in_a_tile * self.block_size), _MOST_TILES)
        if plan.is_realtime:  # a long chunk would make the plant late
            tiles = 1
        self.chunk_length = tiles * TILE
        self._chunks_in_a_block = math.ceil(plan.steps / self.chunk_length)

    def __len__(self) -> int:
        return self.blocks * self._chunks_in_a_block

    def __getitem__(self, index: int) -> Chunk:
        block, position = divmod(index, self._chunks_in_a_block)
        first_trial = block * self.block_size
        first_step = position * self.chunk_length
        trials = range(first_trial, min(first_trial + self.block_size, self._trials))
        steps = range(first_step, min(first_step + self.chunk_length, self._steps))
        return Chunk(block, trials, steps)

    def __iter__(self) -> Iterator[Chunk]:
        return (self[index] for index in range(len(self)))


def _between(least: int, value: int, most: int) -> int:
    return max(least, min(value, most))
