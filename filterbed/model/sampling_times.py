"""The moments at which nodes sample by their own clocks.

The reading of step k is taken `clock.ahead_at` seconds early, of a state that is interpolated linearly between steps.
Only the state shifts: the noise, the sensor's faults, and the k in its expressions and functions are those of step k.
Before step 0 the plant rests in its initial state. For a clock that is behind, the truth goes on past the last step,
so a short run is the start of a longer one. After a table's last row the plant rests in that row.
"""

import math
from collections.abc import Sequence

import numpy as np

from filterbed.linalg import Array
from filterbed.model.plan import EXACT_CLOCK, NodeClock, Plan


class SamplingTimes:
    """When the nodes of a plan sample, in steps of true time. Each node's times rise with k."""

    def __init__(self, plan: Plan) -> None:
        self.clocks = {node.clock for node in plan.nodes} - {EXACT_CLOCK}
        self._period = plan.period or 1.0  # a plan with clocks has one
        self._steps = plan.steps
        self._last_row = plan.truth.rows - 1 if plan.truth else math.inf

    def at(self, clock: NodeClock, steps: Sequence[int]) -> Array:
        """The times of these steps' readings."""
        times = np.array([k - clock.ahead_at(k * self._period) / self._period for k in steps])
        whole = times.round()  # 300ms must be exactly three steps of 100ms
        result: Array = np.where(np.abs(times - whole) < 1e-9, whole, times).clip(0, self._last_row)
        return result

    def steps_needed(self, k: int) -> range:
        """The steps whose true states are needed at step k, by any node or as the truth itself."""
        times = [k, *(self.at(clock, [k])[0] for clock in self.clocks)]
        return range(math.floor(min(times)), math.ceil(max(times)) + 1)

    def steps_to_simulate(self) -> int:
        return self.steps_needed(self._steps - 1).stop

    def widest_spread(self) -> int:
        """At most how many steps the latest sample of one step is after the earliest."""
        leads = [clock.ahead_at(k * self._period) for clock in self.clocks for k in (0, self._steps)]
        spread = max([0, *leads]) - min([0, *leads])
        return min(math.ceil(spread / self._period), self.steps_to_simulate())
