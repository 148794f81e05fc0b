"""A recording in place of the simulation. Every trial gets the same rows, and meets its own network."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.protocol.codec import to_array


class Recording:
    def __init__(self, model: Model, trials: range) -> None:
        recorded = model.plan["recording"]
        self._tables = [
            to_array(data, (recorded["rows"], 1, -1)) for data in [recorded["truth"], *recorded["readings"]]
        ]
        self._trials = len(trials)

    def advance(self, steps: range) -> tuple[Array, list[Array]]:
        truth, *readings = (np.repeat(table[steps.start : steps.stop], self._trials, axis=1) for table in self._tables)
        return truth, readings
