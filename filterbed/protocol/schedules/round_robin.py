import numpy as np

from filterbed.protocol.draws import Draws
from filterbed.protocol.fates import Fate
from filterbed.protocol.schedules.base import Gate, Schedule
from filterbed.scenario.values import Count


class RoundRobin(Schedule):
    """The nodes take turns in the order listed, `slots` of them in each step."""

    slots: Count = 1

    def gate(self, node: int, nodes: int, draws: Draws) -> Gate:
        passes, waits = np.zeros(draws.trials, int), np.full(draws.trials, -Fate.unscheduled)
        return lambda k, reading: passes if (node - k * self.slots) % nodes < self.slots else waits

    def share(self, nodes: int) -> float:
        return min(1.0, self.slots / nodes)
