"""Links that depend on node positions: the `disk` topology, and the requirements of distance-dependent loss."""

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


def why_no_distances(nodes: Iterable[NodePlan]) -> str | None:
    """Return why the distances between these nodes are undefined, or None if they are defined."""
    sizes = {node.name: len(node.place or ()) for node in nodes}
    if without_position := [name for name, size in sizes.items() if not size]:
        return f"needs the distance between nodes, and node {brief(without_position)} has no position"
    example_by_size = {size: name for name, size in reversed(sizes.items())}
    if len(example_by_size) > 1:
        examples = [f"node {name} has {counted(size, 'coordinate')}" for size, name in example_by_size.items()]
        return f"needs the distance between nodes, but {' and '.join(examples)}"
    return None


def endpoint_nodes(nodes: Sequence[NodePlan], links: Iterable[Link]) -> list[NodePlan]:
    """Return the nodes at either end of these links."""
    return [nodes[node] for node in sorted({end for link in links for end in (link.sender, link.receiver)})]


def disk_links(nodes: Sequence[NodePlan], radius: float) -> list[Ends]:
    """Return the links between nodes at most `radius` apart. A moving node is linked to all, as it may reach any."""
    moving = np.array([moves(node) for node in nodes])
    positions = np.zeros((len(nodes), len(nodes[0].place or ())))  # [node, coordinate]
    for number in np.flatnonzero(~moving).tolist():
        positions[number] = nodes[number].place
    linked = is_within(np.linalg.norm(positions[:, None] - positions, axis=-1), radius) | moving | moving[:, None]
    np.fill_diagonal(linked, False)
    return [Ends(*pair) for pair in np.argwhere(linked).tolist()]


def connected_components(nodes: int, links: Iterable[Link]) -> list[list[int]]:
    """Return the connected components, largest first, ignoring the direction of links."""
    component_of = [[node] for node in range(nodes)]
    for link in links:
        larger, smaller = sorted((component_of[link.sender], component_of[link.receiver]), key=len, reverse=True)
        if larger is not smaller:
            larger += smaller
            for node in smaller:
                component_of[node] = larger
    components = {component[0]: sorted(component) for component in component_of}
    return sorted(components.values(), key=len, reverse=True)


def has_changing_distances(plan: Plan) -> bool:
    """Whether the fate of any packet depends on where a moving node is."""
    distances = LinkDistances(plan)
    profile_uses_distance = [plan.reach is not None or needs_distance(faults) for faults in plan.profiles]
    links = [link for link in plan.links if profile_uses_distance[link.profile]]
    for fault in plan.faults:
        if isinstance(fault, LinkChange) and needs_distance(fault.changes):
            links += [plan.links[number] for number in fault.links]
    return any(map(distances.changes, links))


def why_position_unknown(plan: Plan) -> str | None:
    """If the truth table lacks a state that a moving node's position needs, return that as a cause."""
    table, states = plan.truth_table, plan.plant.states
    if table is None:
        return None
    unknown = np.isnan(to_array(table.truth, (table.rows, -1))[: plan.steps])
    for node in filter(moves, plan.nodes if plan.radio else endpoint_nodes(plan.nodes, plan.links)):
        for state in Formula("", node.place or (), states).needed_states:
            if unknown[:, state].any():
                return (
                    f"needs the position of node {node.name}, "
                    f"and the table has no true {states[state]} at step {unknown[:, state].argmax()}"
                )
    return None
