"""Lays out nodes that have no positions, so that their distances follow the number of hops between them."""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.model import Model

_ITERATIONS = 60
_MAX_NODES_TO_REFINE = 300
_DENSE = 0.5  # of all pairs linked; such a network is clearest as a circle


def layout(model: Model) -> Array:
    """Return positions as [node, (x, y)]: a circle for simple networks, and otherwise by multidimensional scaling."""
    from scipy.sparse.csgraph import shortest_path

    count = len(model.nodes)
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    linked = np.zeros((count, count))
    for link in model.links:
        linked[link.sender, link.receiver] = linked[link.receiver, link.sender] = 1
    is_ring = all(linked[node, node - 1] for node in model.nodes) and linked.sum() == 2 * count
    if count < 4 or is_ring or not linked.any() or linked.sum() > _DENSE * count * (count - 1):
        return circle

    hops = shortest_path(linked, unweighted=True)
    longest = hops[np.isfinite(hops)].max()
    if longest == count - 1:  # a line, which has more room bent than straight
        return _line_on_circle(hops, circle)
    hops[np.isinf(hops)] = longest + 1
    places: Array = _classical_scaling(hops) + 0.3 * circle  # separates nodes that have the same neighbours
    for _ in range(_ITERATIONS if count <= _MAX_NODES_TO_REFINE else 0):
        places = _stress_majorization_step(places, hops)
    return places


def _line_on_circle(hops: Array, circle: Array) -> Array:
    one_end = int(np.argmax(hops.max(axis=1)))
    places: Array = circle[hops[one_end].astype(int)]
    return places


def _classical_scaling(distances: Array) -> Array:
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    places: Array = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    return places


def _stress_majorization_step(places: Array, distances: Array) -> Array:
    """Move each node toward the mean of the positions that its target distances imply, weighted by 1 / d²."""
    offsets = places[:, None] - places[None]
    directions = offsets / np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 1e-9)
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)[..., None]
    wanted = (weights * (places[None] + distances[..., None] * directions)).sum(axis=1) / weights.sum(axis=1)
    halfway: Array = (places + wanted) / 2  # or nodes that move at once would overshoot
    return halfway
