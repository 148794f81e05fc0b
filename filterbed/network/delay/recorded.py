import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np

from filterbed.errors import InputError
from filterbed.inputs.scalars import seconds_in
from filterbed.inputs.values import Positive, one_of
from filterbed.linalg import Array
from filterbed.network.delay.base import Delay
from filterbed.network.draws import Draws
from filterbed.network.trace import Trace


class RecordedDelay(Trace, Delay):
    """A column of delays."""

    words = ("delay", "latency", "rtt")

    unit: Annotated[str, one_of("steps", "ns", "us", "ms", "s")] | None = None
    """By default the unit that ends the column's name, as in `delay(ms)` or `delay_ms`; else steps."""
    scale: Positive = 1
    """Multiplies every delay: 0.5 makes a round trip one way."""

    def read(self, path: Path, period: float | None) -> Array:
        table, name = self._open(path)
        values = table.column(name, missing_allowed=False) * self.scale
        table.require(values >= 0, "a delay must not be negative")
        words = re.findall(r"[^\W_]+", name) or ["steps"]
        last_word = words[-1]
        seconds = seconds_in(self.unit or last_word)
        if seconds is None:
            names_a_unit = name.endswith((")", "]")) and last_word.lower() != "steps"
            if names_a_unit and not self.unit:
                raise InputError(f"{path}: the unit of the column '{name}' is unknown; give `unit`")
            return values
        if period is None:
            raise InputError(f"{path}: holds times, so the scenario needs a period")
        return np.round(values * seconds / period, 9)

    def delays(self, draws: Draws) -> Iterator[Array]:
        return self.play(draws)

    def sample(self, draws: Draws) -> Array:
        return self.values(draws)
