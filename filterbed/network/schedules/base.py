from collections.abc import Callable

from filterbed.inputs.field_types import Options
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.model.plan import Plan
from filterbed.network.draws import Draws

# (step, the node's reading [trial, component]) -> [trial]: 0 if the node transmits, else the packet's negated fate.
TransmitRule = Callable[[int, Array], Array]


class Schedule(Options):
    """A medium access scheme, which decides who may transmit at each step. Its fields are its scenario keys."""

    def rule_for(self, model: Model, node: int, draws: Draws) -> TransmitRule:
        """Return one node's rule. Every node is given the same draws, so they agree without communicating."""
        raise NotImplementedError

    def share(self, plan: Plan) -> float:
        """Return the long-run share of steps in which a node gets through, or 1 if that depends on the readings."""
        return 1.0
