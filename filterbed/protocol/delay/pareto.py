from typing import Annotated

from pydantic import Field

from filterbed.linalg import Array
from filterbed.protocol.delay.base import RandomDelay
from filterbed.scenario.values import Number, Steps


class Pareto(RandomDelay):
    """A heavy tail: P(delay > t) = (scale / t) ^ shape."""

    scale: Steps
    """The shortest delay."""
    shape: Annotated[Number, Field(ge=0.1)]

    def quantile(self, share: Array, period: float | None) -> Array:
        result: Array = self.scale.steps(period) * (1 - share) ** (-1 / self.shape)
        return result
