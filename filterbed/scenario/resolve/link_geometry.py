"""Links that go by where the nodes are: the `disk` topology, and what a loss by distance needs of the positions."""

from collections.abc import Iterable, Sequence

import numpy as np

from filterbed.errors import brief, counted
from filterbed.model.faults import LinkChange
from filterbed.model.formula import Formula
from filterbed.model.link_distances import LinkDistances, is_within
from filterbed.model.plan import Link, NodePlan, Plan
from filterbed.model.positions import moves
from filterbed.network.registry import needs_distance
from filterbed.protocol.codec import to_array
from filterbed.scenario.resolve.topology import Ends


def lack_of_positions(nodes: Iterable[NodePlan]) -> str | None:
    """Why there is no distance between these, as the end of a sentence about a key."""
    sizes = {node.name: len(node.place or ()) for node in nodes}
    if unplaced := [name for name, size in sizes.items() if not size]:
        return f"needs the distance between nodes, and node {brief(unplaced)} has no position"
    one_of_each_size = {size: name for name, size in reversed(sizes.items())}
    if len(one_of_each_size) > 1:
        examples = [f"node {name} has {counted(size, 'coordinate')}" for size, name in one_of_each_size.items()]
        return f"needs the distance between nodes, but {' and '.join(examples)}"
    return None


def ends_of(nodes: Sequence[NodePlan], links: Iterable[Link]) -> list[NodePlan]:
    return [nodes[node] for node in sorted({end for link in links for end in (link.sender, link.receiver)})]


def within_a_disk(nodes: Sequence[NodePlan], radius: float) -> list[Ends]:
    """A node that moves may come near any other, so it is linked to all."""
    moving = np.array([moves(node) for node in nodes])
    places = np.zeros((len(nodes), len(nodes[0].place or ())))
    for number in np.flatnonzero(~moving).tolist():
        places[number] = nodes[number].place
    linked = is_within(np.linalg.norm(places[:, None] - places, axis=-1), radius) | moving | moving[:, None]
    np.fill_diagonal(linked, False)
    return [Ends(*pair) for pair in np.argwhere(linked).tolist()]


def parts_of(nodes: int, links: Iterable[Link]) -> list[list[int]]:
    """The groups of nodes that no link joins, the largest first."""
    group_of = [[node] for node in range(nodes)]
    for link in links:
        larger, smaller = sorted((group_of[link.sender], group_of[link.receiver]), key=len, reverse=True)
        if larger is not smaller:
            larger += smaller
            for node in smaller:
                group_of[node] = larger
    groups = {group[0]: sorted(group) for group in group_of}
    return sorted(groups.values(), key=len, reverse=True)


def has_changing_distances(plan: Plan) -> bool:
    """Whether the fate of any packet depends on where a moving node is."""
    spacing = LinkDistances(plan)
    by_profile = [plan.reach is not None or needs_distance(faults) for faults in plan.profiles]
    links = [link for link in plan.links if by_profile[link.profile]]
    for fault in plan.faults:
        if isinstance(fault, LinkChange) and needs_distance(fault.changes):
            links += [plan.links[number] for number in fault.links]
    return any(map(spacing.changes, links))


def gap_in_the_table(plan: Plan) -> str | None:
    """Why a table of the truth does not tell where every node is, as the end of a sentence about the network."""
    table, states = plan.table_of_the_truth, plan.plant.states
    if table is None:
        return None
    unknown = np.isnan(to_array(table.truth, (table.rows, -1))[: plan.steps])
    for node in filter(moves, ends_of(plan.nodes, plan.links)):
        for state in Formula("", node.place or (), states).needed_states:
            if unknown[:, state].any():
                return (
                    f"needs the position of node {node.name}, "
                    f"and the table has no true {states[state]} at step {unknown[:, state].argmax()}"
                )
    return None
