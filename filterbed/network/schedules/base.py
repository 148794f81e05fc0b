from collections.abc import Callable

from filterbed.inputs.values import Options
from filterbed.linalg import Array
from filterbed.network.draws import Draws

# From the step and the node's reading [trial, component] to [trial]: 0 if it transmits, else minus the packet's fate.
TransmitRule = Callable[[int, Array], Array]


class Schedule(Options):
    def rule_for(self, node: int, nodes: int, draws: Draws) -> TransmitRule:
        """One node's gate. Every node is given the same draws, so they agree without talking."""
        raise NotImplementedError

    def share(self, nodes: int) -> float:
        """The long-run share of steps in which a node gets through; 1 where the data decide."""
        return 1.0
