"""What a filter is told of the nodes' degrees, which change where nodes move in and out of each other's reach."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.link_distances import is_within
from filterbed.model.model import Model


class Degrees:
    """The in-degrees as one node knows them, from the start of its filter. Until a step begins, every link counts.

    A link whose length is not known counts as in reach, so no degree is too small and Metropolis weights stay valid.
    """

    def __init__(self, model: Model, node: int, trials: range) -> None:
        """`model` is the true one: like the topology, the links in reach do not depend on `assume`."""
        self._model = model
        self._node = node
        self._trials = trials
        self._reach = model.plan.reach if model.plan.tracks_distances else None
        self._k: int | None = None
        self._handed_out: list[dict[str, int]] = []
        self.own = np.full(len(trials), len(model.incoming[node]))  # [trial]

        # The node learns the lengths of its outgoing links. These are the ones that tell it of an incoming link.
        senders = set(model.senders(node))
        self._two_way = [link.receiver in senders and model.spacing.changes(link) for link in model.outgoing[node]]

    @property
    def can_change(self) -> bool:
        return self._reach is not None

    def begin_step(self, k: int, distances: Array | None) -> None:
        """`distances` is [trial, outgoing link], or None if the links keep their lengths."""
        if self._reach is None:
            return
        self._k = k
        if distances is not None:
            out_of_reach = ~is_within(distances[:, self._two_way], self._reach)
            self.own = len(self._model.incoming[self._node]) - out_of_reach.sum(axis=1)
        if self._handed_out:
            current = self._by_name()
            for degrees in self._handed_out:
                degrees.update(current)

    def own_in(self, trial: int) -> int:
        return int(self.own[trial - self._trials.start])

    def by_name(self) -> dict[str, int]:
        """A new dict of all nodes' degrees, which is kept current. It knows no length that follows the true state."""
        self._handed_out.append(self._by_name())
        return self._handed_out[-1]

    def _by_name(self) -> dict[str, int]:
        model = self._model
        degrees = np.array([len(links) for links in model.incoming])
        if self._k is not None:
            degrees -= model.spacing.senders_out_of_reach(self._k)
        return dict(zip(model.names, degrees.tolist(), strict=True))
