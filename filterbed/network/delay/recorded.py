from collections.abc import Iterator
from typing import Annotated

import numpy as np

from filterbed.inputs.field_types import Positive, one_of
from filterbed.linalg import Array
from filterbed.network.delay.base import Delay
from filterbed.network.draws import Draws
from filterbed.network.trace import PacketTrace


class RecordedDelay(PacketTrace, Delay):
    """A column of delays. An empty one is a lost packet."""

    unit: Annotated[str, one_of("steps", "ns", "us", "ms", "s")] | None = None
    """By default the unit in the column's name, as in `delay(ms)` or `latencyMs`; else steps."""
    scale: Positive = 1
    """Multiplies every delay: 0.5 makes a round trip one way."""

    def delays(self, draws: Draws) -> Iterator[Array]:
        return self.play(draws)

    def sample(self, draws: Draws) -> Array:
        values = self.values(draws)
        is_lost = np.isnan(values)
        if is_lost.all():
            return np.zeros(1)
        return values[~is_lost] if is_lost.any() else values
