"""What a loss model, a delay model or a schedule works from."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array
from filterbed.randomness import TILE, Stream


class Draws(NamedTuple):
    """A model yields one [TILE steps, trials] array after another, starting at the tile `first`."""

    stream: Stream
    trials: int
    first: int
    period: float | None
    traces: dict[str, bytes]

    def tiles(self) -> Iterator[int]:
        return itertools.count(self.first)

    def steps(self, tile: int) -> Array:
        return np.arange(tile * TILE, (tile + 1) * TILE)[:, None]

    def uniform(self, tile: int) -> Array:
        return self.stream.uniform(tile)[..., 0]

    def everywhere(self, values: Array | float) -> Array:
        return np.broadcast_to(values, (TILE, self.trials))
