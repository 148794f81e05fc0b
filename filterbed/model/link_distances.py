"""How far apart the two ends of each link are. This is for the link layer: no filter is told."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from filterbed.errors import ModelError
from filterbed.linalg import Array
from filterbed.model.formula import Formula
from filterbed.model.plan import Link, Plan
from filterbed.model.positions import moves
from filterbed.model.time_varying import Varying

_ROUNDING = 1e-9  # so that 0.1 + 0.2 is within a radius of 0.3


def is_within(distance: Array | float, radius: float) -> Array:
    return np.asarray(distance <= radius * (1 + _ROUNDING))


class LinkDistances:
    """A distance is NaN unless both ends have a position, with as many coordinates."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._formulas: dict[int, Formula] = {}

    def changes(self, link: Link) -> bool:
        return moves(self._plan.nodes[link.sender]) or moves(self._plan.nodes[link.receiver])

    def at_the_start(self, link: Link) -> float:
        """With the plant at its x0, if an end moves with it."""
        if not self._is_measurable(link):
            return np.nan
        sender, receiver = (self._place(node, 0, self._x0) for node in (link.sender, link.receiver))
        return float(np.linalg.norm(sender - receiver))

    def from_each_node(self, steps: range, states: Array) -> list[Array]:
        """For each node, [step, trial, outgoing link], from the true states [step, trial, state]."""
        measurable = [link for link in self._plan.links if self._is_measurable(link)]
        ends = {node for link in measurable for node in (link.sender, link.receiver)}
        paths = {node: self._path(node, steps, states) for node in sorted(ends)}
        distances = np.full((*states.shape[:2], len(self._plan.links)), np.nan)
        for link in measurable:
            distances[..., link.number] = np.linalg.norm(paths[link.sender] - paths[link.receiver], axis=-1)
        links_of_each = np.bincount([link.sender for link in self._plan.links], minlength=len(self._plan.nodes))
        return np.split(distances, links_of_each.cumsum()[:-1], axis=2)  # links are sorted by their sender

    @cached_property
    def _x0(self) -> Array:
        return Varying(self._plan.plant.x0)(0)

    def _is_measurable(self, link: Link) -> bool:
        sender, receiver = (self._plan.nodes[node].place or () for node in (link.sender, link.receiver))
        return len(sender) == len(receiver) > 0

    def _path(self, node: int, steps: Sequence[int], states: Array) -> Array:
        """[step, trial, axis], or [axis] for a node that stands still."""
        if not moves(self._plan.nodes[node]):
            return np.array(self._plan.nodes[node].place, float)
        path = np.array([self._place(node, k, x) for k, x in zip(steps, states, strict=True)])
        unknown = np.isnan(path).any(axis=(1, 2))
        if unknown.any():
            raise ModelError(
                f"the links of node {self._plan.nodes[node].name} need its position, and at step "
                f"{steps[unknown.argmax()]} the truth has no value for a state that it moves with"
            )
        return path

    def _place(self, node: int, k: int, x: Array) -> Array:
        if node not in self._formulas:
            place = self._plan.nodes[node].place or ()
            self._formulas[node] = Formula(f"nodes[{node}].position", place, self._plan.plant.states)
        return self._formulas[node].value(k, x)
