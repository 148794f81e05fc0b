"""Zero-mean, unit-variance noise from each supported distribution. Arrays are [step, trial, component]."""

import math

import numpy as np

from filterbed.linalg import Array
from filterbed.model.plan import NoiseLaw
from filterbed.randomness import TILE, Stream


class UnitNoise:
    """Noise with independent components. Each distribution uses a fixed number of draws, as `Stream` requires."""

    def __init__(self, law: NoiseLaw, stream: Stream, width: int) -> None:
        self._law = law
        self._stream = stream
        self._width = width
        self._latest: Array | None = None  # the previous sample of coloured noise

    def draw(self, steps: range) -> Array:
        """`steps` must start on a tile boundary, and follow those of the previous call."""
        white = self._white(steps.start // TILE)[: len(steps)]
        if self._law.kind == "coloured":
            return self._coloured(white)
        return white

    def _white(self, tile: int) -> Array:
        if self._law.kind in ("normal", "coloured"):
            return self._stream.normal(tile, self._width)
        u, v = np.split(1 - self._stream.uniform(tile, 2 * self._width), 2, axis=-1)  # on (0, 1]
        if self._law.kind == "uniform":
            result: Array = math.sqrt(3) * (2 * u - 1)
        elif self._law.kind == "laplace":  # the difference of two exponentials
            result = np.log(u / v) / math.sqrt(2)
        else:  # Student's t by Bailey's form of Box-Muller, which has the variance ν / (ν - 2) before it is scaled
            degrees = self._law.degrees
            result = np.sqrt((degrees - 2) * np.expm1(-2 / degrees * np.log(u))) * np.cos(2 * np.pi * v)
        return result

    def _coloured(self, white: Array) -> Array:
        """The AR(1) process e(k) = a e(k-1) + √(1 - a²) white(k), stationary from step 0."""
        a = self._law.correlation
        coloured = white.copy()
        for row in coloured:
            if self._latest is not None:
                row[:] = a * self._latest + math.sqrt(1 - a * a) * row
            self._latest = row.copy()
        return coloured
