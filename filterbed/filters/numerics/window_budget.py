"""The longest window of `hybrid` whose packets the links can carry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filterbed.filters.numerics.window import NODES_SAMPLED, default_window, upstream
from filterbed.linalg import Array
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.network.link_statistics import bytes_per_step
from filterbed.protocol.payload import pack_fields, packet_size

Message = Callable[[Estimate | None, Array], dict[str, Array]]  # from the first prediction, if any, and the readings


class Budget(NamedTuple):
    window: int
    rounds: int  # in how many of a step's rounds it sends


def what_the_links_carry(model: Model, message: Message) -> Budget:
    """Up to `relay`'s window. If not even one step fits into every round, it sends in fewer."""
    longest = default_window(model)
    capacities = _capacities(model)
    tightest = sorted(capacities, key=lambda node: (capacities[node], -len(model.incoming[node])))[:NODES_SAMPLED]
    hops_to = {node: upstream(model, node, longest * model.rounds) for node in tightest}

    def bytes_in_a_step(node: int, budget: Budget) -> int:
        within_reach = [other for other, hops in hops_to[node].items() if hops <= budget.window * model.rounds]
        readings = np.zeros((1, budget.window, sum(model.plan.nodes[other].size for other in within_reach)))
        n = len(model.states_of(node))
        first, later = (
            packet_size(pack_fields(message(prediction, readings), trials=1), model.plan.encoding)
            for prediction in (Estimate(np.zeros((1, n)), np.zeros((1, n, n))), None)
        )
        return first + (budget.rounds - 1) * later

    budgets = [Budget(window, model.rounds) for window in range(longest, 1, -1)]
    budgets += [Budget(1, rounds) for rounds in range(model.rounds, 0, -1)]
    for budget in budgets:
        if all(bytes_in_a_step(node, budget) <= capacities[node] for node in tightest):
            return budget
    return budgets[-1]


def _capacities(model: Model) -> dict[int, float]:
    """By each node that has a limited link: the bytes that its slowest carries in a step."""
    by_profile = {
        profile: bytes_per_step(model.plan, faults.bandwidth)
        for profile, faults in enumerate(model.plan.profiles)
        if faults.bandwidth
    }
    capacities: dict[int, float] = {}
    for link in model.links:
        if link.profile in by_profile:
            capacities[link.sender] = min(capacities.get(link.sender, np.inf), by_profile[link.profile])
    return capacities
