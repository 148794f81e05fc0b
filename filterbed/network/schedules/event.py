import numpy as np

from filterbed.inputs.field_types import NonNegative
from filterbed.linalg import Array
from filterbed.network.draws import Draws
from filterbed.network.fate_codes import Fate
from filterbed.network.schedules.base import Schedule, TransmitRule


class EventTriggered(Schedule):
    """Send on delta: a node transmits once its reading is `threshold` away from the last one it sent with.

    The trigger looks at readings and not at estimates, so that every filter meets the same packet fates.
    """

    threshold: NonNegative

    def rule_for(self, node: int, nodes: int, draws: Draws) -> TransmitRule:
        last: Array = np.full((draws.trials, 1), np.inf)  # [trial, component]; the first reading always fires

        def rule(k: int, reading: Array) -> Array:
            nonlocal last
            seen = ~np.isnan(reading)
            change = np.where(seen, reading - last, 0)
            fires = np.sqrt((change**2).sum(axis=1)) >= self.threshold
            last = np.where(fires[:, None] & seen, reading, last)
            return np.where(fires, 0, -Fate.unscheduled)

        return rule
