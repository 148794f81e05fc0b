from collections.abc import Iterator
from typing import Annotated

from filterbed.inputs.field_types import one_of
from filterbed.linalg import Array
from filterbed.network.draws import Draws
from filterbed.network.loss.base import Loss
from filterbed.network.trace import PacketTrace


class RecordedLoss(PacketTrace, Loss):
    """A column of 0 and 1, or the gaps in a sequence."""

    one_means: Annotated[str, one_of("lost", "arrived")] | None = None
    """lost or arrived. By default what the column's name says; else lost."""

    def hits(self, draws: Draws) -> Iterator[Array]:
        return (tile > 0 for tile in self.play(draws))

    def rate(self, draws: Draws) -> float:
        return float(self.values(draws).mean())
