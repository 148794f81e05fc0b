"""Random numbers for the user's code. Each trial has its own generator, so no trial depends on others in its batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from filterbed.linalg import Array

# The methods of `Generator` that draw each entry independently, with their parameters and defaults.
_DISTRIBUTIONS: dict[str, dict[str, Any]] = {
    "random": {},
    "standard_normal": {},
    "normal": {"loc": 0.0, "scale": 1.0},
    "laplace": {"loc": 0.0, "scale": 1.0},
    "uniform": {"low": 0.0, "high": 1.0},
    "exponential": {"scale": 1.0},
    "integers": {"low": None, "high": None},
}


class TrialGenerators:
    """The `rng` of a batched filter or function. It draws as numpy's `Generator` does, but the first axis is the trial.

    Row i of a draw is what trial i's own generator gives, and `rng[i]` is that generator.
    """

    def __init__(self, generators: list[np.random.Generator]) -> None:
        self._generators = generators

    def __len__(self) -> int:
        return len(self._generators)

    def __getitem__(self, position: int) -> np.random.Generator:
        return self._generators[position]

    def __getattr__(self, method: str) -> Callable[..., Array]:
        if method not in _DISTRIBUTIONS:
            raise AttributeError(
                f"the rng of batched code has {', '.join(_DISTRIBUTIONS)}; for {method}, use rng[i] of each trial i"
            )

        def draw(*arguments: Any, **keywords: Any) -> Array:
            by_position = dict(zip([*_DISTRIBUTIONS[method], "size"], arguments, strict=False))
            return self._draw(method, _DISTRIBUTIONS[method] | by_position | keywords)

        return draw

    def _draw(self, method: str, settings: dict[str, Any]) -> Array:
        size = settings.pop("size", None)
        arrays = {name: settings.pop(name) for name in _DISTRIBUTIONS[method] if np.ndim(settings[name])}
        shape = np.broadcast_shapes(*map(np.shape, arrays.values())) or (len(self),)
        if size is not None:
            shape = np.broadcast_shapes(size)
        if shape[:1] != (len(self),):
            raise ValueError(
                f"a draw in batched code needs {len(self)} trials on its first axis, but has shape {shape}"
            )
        arrays = {name: np.broadcast_to(value, shape) for name, value in arrays.items()}
        rows = []
        for trial, generator in enumerate(self._generators):
            trial_arrays = {name: value[trial] for name, value in arrays.items()}
            rows.append(getattr(generator, method)(**settings, **trial_arrays, size=shape[1:]))
        return np.array(rows)
