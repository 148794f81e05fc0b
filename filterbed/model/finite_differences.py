"""Jacobians by central differences, with steps that suit the function's precision and the size of its values.

The first step is small beside the state's scale. Where rounding spoils an entry, the step is widened for as long as the
result agrees with the previous one within their rounding errors. So a wide step never smooths over a kink or a bend
that a narrow one could see. Each state's Jacobian depends on that state alone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, wrapped

# The first step is the larger of these fractions of the state's scale and of its value.
_STEP_PER_SCALE = 1e-4
_STEP_PER_VALUE = 1e-9
_WIDENING = 8  # from one step to the next
_TOLERANCE = 1e-6  # a relative rounding error that needs no wider step
_SINGLE_TOLERANCE = 3e-4  # the same in 32 bits, which seldom allow less
_DOUBLE, _SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)

# A function's precision is measured on parts of a line, each an eighth as long as the one before.
_LENGTHS = 8.0 ** -np.arange(12)
_PLACES = np.sqrt([2, 5, 11, 19, 29, 43, 59, 79]) / 9  # within a part; irregular, since rounding is periodic
_MAX_NOISE_SHARE = 1e-3  # of the function's range on the line; anything larger is its shape
_NOISE_MARGIN = 8  # the noise may be larger at other states than at the test point


class StateScales(NamedTuple):
    """What the scenario says about the size of the states. Each field is [state]."""

    test_point: Array  # slightly off x0, since x0 often lies on a node's position or on a line of symmetry
    smooth: Array  # a distance over which a smooth model is nearly linear
    spread: Array  # how far an estimate may be off; never less than `smooth`


class Precision(NamedTuple):
    """Two bounds on the error of a function's values, of which the larger holds. Each is [output]."""

    absolute: Array
    relative: Array


class Differences(NamedTuple):
    """A numerical Jacobian, and a bound on its error from rounding. Both are [..., output, state]."""

    jacobian: Array
    error: Array


def measure_precision(function: Callable[[Array], Array], scales: StateScales) -> Precision:
    """Find the noise in a function's values near the test point. It may return NaN.

    The residual of a fitted parabola shrinks with the length of the fit, until only noise is left. So a residual that
    stays the same over three lengths is noise. This finds 32-bit arithmetic, cancellation or a solver's tolerance
    inside a function, whatever type it returns.
    """
    x = scales.test_point
    direction = np.minimum(scales.spread, 1) * (1 + np.sin(np.arange(len(x)) + 1) / 2) / 2
    distances = np.append(_LENGTHS, 0)[:, None] * _PLACES
    values = function(x + distances[..., None] * direction)  # [length, place, output]
    changes = values - values[:, :1]
    parabolas = np.linalg.qr(np.vander(_PLACES, 3))[0]
    residuals = np.abs(changes - parabolas @ parabolas.T @ changes).max(axis=1)  # [length, output]
    threes = np.lib.stride_tricks.sliding_window_view(residuals[:-1], 3, axis=0)
    highest, lowest = threes.max(axis=-1), threes.min(axis=-1)
    extent = np.fmax.reduce(np.abs(values - values[-1, 0]), axis=(0, 1))
    is_noise = (highest < 8 * lowest) & (highest < _MAX_NOISE_SHARE * extent)
    scatter = residuals[-1]  # of repeated calls at one point
    noise = _NOISE_MARGIN * np.fmax(np.where(is_noise, highest, 0).max(axis=0), scatter)

    # Relative noise is measured against the value and the effect of the state's own magnitude, as it is used later.
    size = np.abs(values[-1, 0]) + extent * np.abs(x / direction).max()
    return Precision(noise, np.nan_to_num(noise / size).clip(_DOUBLE, _SINGLE))


class CentralDifferences:
    """Differentiates functions [..., state] -> [..., output] whose outputs with the indices `angles` may wrap."""

    def __init__(self, scales: StateScales, precision: Precision, angles: Sequence[int]) -> None:
        self._smooth = scales.smooth
        self._reach = np.maximum(scales.spread, 1)  # a state with no spread of its own may get one from another
        self._precision = precision
        self._angles = angles

    def at(self, x: Array, function: Callable[[Array], Array], attempt: Callable[[Array], Array]) -> Differences:
        """`attempt` is the same function for the wider steps. It returns NaN where it fails, and does not raise."""
        rows = x.reshape(-1, x.shape[-1])
        n = rows.shape[1]
        widest = np.maximum(self._reach, _SINGLE**0.5 * np.abs(rows))

        # The arrays are [row, state, output], where the state is the one that is perturbed.
        steps = np.maximum(_STEP_PER_SCALE * self._smooth, _STEP_PER_VALUE * np.abs(rows))
        slopes, values = self._slopes(function, rows[:, None], steps[..., None] * np.eye(n))
        sizes = np.abs(values).max(axis=(0, 2))  # [row, output]
        is_single = np.asarray(_fits_single_precision(values).all(axis=(0, 2)))  # [row, output]
        rounding = self._rounding(rows, sizes, slopes, is_single)
        slope_steps = np.repeat(steps[..., None], slopes.shape[-1], axis=-1)  # the step that gave each slope
        is_open = np.ones(slopes.shape, bool)
        while True:
            is_open &= ~self._is_settled(slopes, rounding / slope_steps, is_single)
            is_open &= (steps < widest)[..., None]
            row, state = np.nonzero(is_open.any(axis=-1))
            if not len(row):
                break
            steps = np.minimum(_WIDENING * steps, widest)
            wider = slopes.copy()
            wider[row, state], values = self._slopes(attempt, rows[row], steps[row, state, None] * np.eye(n)[state])
            np.logical_and.at(is_single, row, (_fits_single_precision(values) | np.isnan(values)).all(axis=0))
            allowed = self._rounding(rows, sizes, np.where(is_open, wider, slopes), is_single)
            is_open &= np.abs(wider - slopes) <= allowed * (1 / slope_steps + 1 / steps[..., None])
            slopes = np.where(is_open, wider, slopes)
            slope_steps = np.where(is_open, steps[..., None], slope_steps)
            rounding = self._rounding(rows, sizes, slopes, is_single)
        error = (2 * _WIDENING + 1) * rounding / slope_steps  # what a step may add to the error of the one before
        return Differences(*(part.mT.reshape(*x.shape[:-1], slopes.shape[-1], n) for part in (slopes, error)))

    def _slopes(self, function: Callable[[Array], Array], x: Array, offsets: Array) -> tuple[Array, Array]:
        """The slopes [..., output] along offsets [..., state] that change one state, and the values at both ends."""
        above, below = x + offsets, x - offsets
        values = function(np.array([above, below]))
        return wrapped(values[0] - values[1], self._angles) / (above - below).sum(axis=-1)[..., None], values

    def _is_settled(self, slopes: Array, errors: Array, is_single: Array) -> Array:
        """Whether each error is small beside its slope, or beside the largest effect of any state on that output."""
        tolerance = np.where(is_single, _SINGLE_TOLERANCE, _TOLERANCE)
        largest_effect = (np.abs(slopes) * self._smooth[:, None]).max(axis=1, keepdims=True)
        result: Array = errors < tolerance[:, None] * np.maximum(np.abs(slopes), largest_effect / self._reach[:, None])
        return result

    def _rounding(self, x: Array, sizes: Array, slopes: Array, is_single: Array) -> Array:
        """[row, 1, output]: a bound on the error of each value, from rounding it and from rounding the state."""
        relative = np.where(is_single, _SINGLE, self._precision.relative)
        size = sizes + np.nansum(np.abs(slopes * x[..., None]), axis=1)
        result: Array = np.maximum(relative * size, self._precision.absolute)[:, None]
        return result


def _fits_single_precision(values: Array) -> Array:
    result: Array = values.astype(np.float32) == values
    return result
