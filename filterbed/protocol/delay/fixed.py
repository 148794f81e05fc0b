import itertools
from collections.abc import Iterator

from filterbed.linalg import Array
from filterbed.protocol.delay.base import Delay
from filterbed.protocol.draws import Draws
from filterbed.scenario.values import Steps


class Fixed(Delay):
    """The same delay for every packet."""

    value: Steps

    def delays(self, draws: Draws) -> Iterator[Array]:
        return itertools.repeat(draws.everywhere(self.value.steps(draws.period)))
