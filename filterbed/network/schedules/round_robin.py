import numpy as np

from filterbed.inputs.values import Count
from filterbed.network.draws import Draws
from filterbed.network.fates import Fate
from filterbed.network.schedules.base import Gate, Schedule


class RoundRobin(Schedule):
    """The nodes take turns in the order listed, `slots` of them in each step."""

    slots: Count = 1

    def gate(self, node: int, nodes: int, draws: Draws) -> Gate:
        passes, waits = np.zeros(draws.trials, int), np.full(draws.trials, -Fate.unscheduled)
        return lambda k, reading: passes if (node - k * self.slots) % nodes < self.slots else waits

    def share(self, nodes: int) -> float:
        return min(1.0, self.slots / nodes)
