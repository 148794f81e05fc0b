"""Random numbers for the user's code. Each trial has a generator, so no trial depends on those that run beside it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from filterbed.linalg import Array

# The methods that draw each entry by itself, with their parameters and the defaults of these.
_LAWS: dict[str, dict[str, Any]] = {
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

    def __getattr__(self, law: str) -> Callable[..., Array]:
        if law not in _LAWS:
            raise AttributeError(
                f"the rng of batched code has {', '.join(_LAWS)}; for {law}, use rng[i] of each trial i"
            )

        def draw(*arguments: Any, **keywords: Any) -> Array:
            by_position = dict(zip([*_LAWS[law], "size"], arguments, strict=False))
            return self._draw(law, _LAWS[law] | by_position | keywords)

        return draw

    def _draw(self, law: str, settings: dict[str, Any]) -> Array:
        size = settings.pop("size", None)
        arrays = {name: settings.pop(name) for name in _LAWS[law] if np.ndim(settings[name])}
        shape = np.broadcast_shapes(*map(np.shape, arrays.values())) or (len(self),)
        if size is not None:
            shape = np.broadcast_shapes(size)
        if shape[:1] != (len(self),):
            raise ValueError(f"batched code draws with the trial axis {len(self)} first, not in the shape {shape}")
        arrays = {name: np.broadcast_to(value, shape) for name, value in arrays.items()}
        rows = []
        for trial, generator in enumerate(self._generators):
            own = {name: value[trial] for name, value in arrays.items()}
            rows.append(getattr(generator, law)(**settings, **own, size=shape[1:]))
        return np.array(rows)
