"""Matrices and vectors whose entries may depend on the step k."""

import functools
from collections.abc import Callable

import numpy as np

from filterbed.inputs import expression
from filterbed.linalg import Array, read_only
from filterbed.model.plan import Entries, Rows
from filterbed.randomness import TILE, steps_of_tile

_CACHED_TILES = 16  # a filter that rewinds asks for recent steps again


class Varying:
    """A matrix or vector whose entries may depend on the step. Call it with k; the result is read-only."""

    def __init__(self, entries: Rows | Entries) -> None:
        grid = np.array(entries, dtype=object)
        self.shape: tuple[int, ...] = grid.shape
        self.expressions = [
            (index, expression.parse(item)) for index, item in np.ndenumerate(grid) if isinstance(item, str)
        ]
        for index, _ in self.expressions:
            grid[index] = 0
        self._constant = read_only(grid.astype(float))
        self._tiles: dict[int, Array] = {}

    @property
    def varies(self) -> bool:
        return bool(self.expressions)

    def __call__(self, k: int) -> Array:
        if not self.expressions:
            return self._constant
        tile, row = divmod(k, TILE)
        if tile not in self._tiles:
            if len(self._tiles) >= _CACHED_TILES:
                oldest = next(iter(self._tiles))
                del self._tiles[oldest]
            self._tiles[tile] = read_only(self.over(steps_of_tile(tile)))
        result: Array = self._tiles[tile][row]
        return result

    def over(self, steps: range) -> Array:
        """Its values at several steps, as [step, ...]."""
        values = np.repeat(self._constant[None], len(steps), axis=0)
        k = np.arange(steps.start, steps.stop, steps.step, dtype=float)
        for index, term in self.expressions:
            values[:, *index] = term(k)
        return values

    def at_steps(self, steps: range) -> Array:
        """Like `over`, but without the step axis if it is constant."""
        if self.varies:
            return self.over(steps)
        return self(0)

    def times(self, steps: range, vectors: Array) -> Array:
        """M(k) v, for vectors [step, trial, entry]."""
        result: Array = vectors @ self.at_steps(steps).mT
        return result


class Derived(Varying):
    """A matrix or vector that a function computes from others, one step at a time. Recent steps are cached."""

    def __init__(self, at_step: Callable[[int], Array], varies: bool) -> None:
        self._at_step = functools.lru_cache(_CACHED_TILES * TILE)(lambda k: read_only(np.array(at_step(k))))
        self._varies = varies
        self.shape = self._at_step(0).shape

    @property
    def varies(self) -> bool:
        return self._varies

    def __call__(self, k: int) -> Array:
        return self._at_step(k if self._varies else 0)

    def over(self, steps: range) -> Array:
        return np.array([self(k) for k in steps])


class Undefined(Varying):
    """A placeholder for a matrix that a nonlinear model lacks. Evaluating it raises TypeError with the reason."""

    def __init__(self, shape: tuple[int, ...], reason: str) -> None:
        self.shape = shape
        self._reason = reason

    @property
    def varies(self) -> bool:
        return True

    def __call__(self, k: int) -> Array:
        raise TypeError(self._reason)

    def over(self, steps: range) -> Array:
        raise TypeError(self._reason)


def varying_or_none(entries: Rows | Entries | None) -> Varying | None:
    if entries is None:
        return None
    return Varying(entries)
