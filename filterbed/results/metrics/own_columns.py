"""The columns that filters add to the metrics with `log`: for each step and node, the mean over the trials."""

from collections import defaultdict

import numpy as np

from filterbed.filters.logged_values import columns_of_the_metrics
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.protocol import messages
from filterbed.protocol.codec import Malformed, to_array


class OwnColumns:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._taken = columns_of_the_metrics(model.plan)
        self._tallies: defaultdict[str, dict[int, Array]] = defaultdict(dict)  # by name and step: [node, (sum, count)]

    def add(self, node: int, logged: messages.Logged) -> None:
        if logged.name in self._taken:
            raise Malformed("a column that the metrics have already")
        tallies = to_array(logged.tallies, (-1, 2))
        by_step = self._tallies[logged.name]
        for k, tally in enumerate(tallies, start=logged.step):
            if k not in by_step:
                by_step[k] = np.zeros((len(self._model.nodes), 2))
            by_step[k][node] += tally

    def means(self, first_step: int, live: Array) -> dict[str, Array]:
        """Each is [step, node], as `live` is, with NaN where nothing was logged."""
        nothing = np.zeros((len(self._model.nodes), 2))
        means = {}
        for name, by_step in sorted(self._tallies.items()):
            tallies = np.array([by_step.get(k, nothing) for k in range(first_step, first_step + len(live))])
            sums, counts = np.moveaxis(tallies, -1, 0)
            means[name] = sums / np.where(live & (counts > 0), counts, np.nan)
        return means

    def forget(self, before: int) -> None:
        for by_step in self._tallies.values():
            for k in [k for k in by_step if k < before]:
                del by_step[k]
