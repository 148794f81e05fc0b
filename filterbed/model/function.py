"""A function of the step and the state, whether the user wrote it as expressions or in Python."""

from collections.abc import Sequence

import numpy as np

from filterbed.errors import NoValue, brief
from filterbed.linalg import HUGE, Array, norm
from filterbed.model.array_types import Linearisation


class StateFunction:
    """States are [..., state] and values [..., output]. It raises ModelError rather than return NaN."""

    is_linear = False  # apart from an offset; False where that is unknown

    def __init__(self, key: str, states: Sequence[str]) -> None:
        self.key = key  # of the scenario, for messages
        self._states = states

    def value(self, k: int, x: Array) -> Array:
        raise NotImplementedError

    def linearise(self, k: int, x: Array) -> Linearisation:
        raise NotImplementedError

    def _describe(self, output: int) -> str:
        return f"{self.key}[{output}]"

    def _as_a_state(self, x: Array) -> Array:
        x = np.asarray(x, float)
        if x.shape[-1:] != (len(self._states),):
            raise ValueError(f"{self.key} takes {len(self._states)} states, not an array of the shape {x.shape}")
        return x

    def _check(self, k: int, x: Array, values: Array) -> None:
        """`values` is [..., output] or a Jacobian. A state that has diverged, or is unknown, is not to blame on it."""
        if norm(values) < np.inf:
            return
        leading_axes = x.ndim - 1
        is_a_jacobian = values.ndim > x.ndim
        is_sound = np.asarray((np.abs(x) < HUGE).all(axis=-1))
        for place in np.argwhere(~np.isfinite(values)):
            row = tuple(place[:leading_axes])
            output, *column = place[leading_axes:]
            if is_sound[row]:
                what = "gave " + str(values[tuple(place)]).replace("nan", "NaN")
                if is_a_jacobian:
                    what = f"has no finite derivative by {self._states[column[0]]}"
                raise NoValue(f"{self._describe(output)} {what} at step {k}, {self.where(x[row])}")

    def where(self, x: Array) -> str:
        return "where " + brief((f"{name} = {value:.6g}" for name, value in zip(self._states, x, strict=True)), 8)
