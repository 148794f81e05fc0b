"""Which states count in the error of each estimate. A node has those of the scored states that it estimates."""

from typing import NamedTuple

import numpy as np

from filterbed.linalg import Array, wrapped
from filterbed.model.model import Model


class ScoredAlike(NamedTuple):
    """Estimates that are scored on the same states."""

    rows: list[int]  # their places along the node axis
    own: list[int]  # the states that they estimate
    scored: list[int]
    share: float = 1.0  # of these rows' measures


def scoring_of_nodes(model: Model) -> list[ScoredAlike]:
    """A node that estimates none of the scored states is left out."""
    by_states: dict[tuple[int, ...], list[int]] = {}
    for node in model.nodes:
        by_states.setdefault(tuple(sorted(model.states_of(node))), []).append(node)
    scored = model.plan.scored
    groups = [ScoredAlike(nodes, list(own), [i for i in scored if i in own]) for own, nodes in by_states.items()]
    return [group for group in groups if group.scored]


def scoring_of_the_central_filter(model: Model) -> list[ScoredAlike]:
    """The mean of what it would score in the place of each node, so that the two can be compared."""
    groups = scoring_of_nodes(model)
    nodes = sum(len(group.rows) for group in groups)
    return [group._replace(rows=[0], share=len(group.rows) / nodes) for group in groups]


def errors_of(model: Model, estimates: Array, truth: Array) -> Array:
    """[..., state], with each angle taken the short way round."""
    return wrapped(estimates - truth, model.plan.plant.angles)


def squared_errors(model: Model, estimates: Array, truth: Array) -> Array:
    """[node, ...] from estimates [node, ..., state]; NaN where there is no estimate, no truth or nothing to score."""
    squares = errors_of(model, estimates, truth) ** 2
    result = np.full(squares.shape[:-1], np.nan)
    for group in scoring_of_nodes(model):
        result[group.rows] = squares[group.rows][..., group.scored].sum(axis=-1)
    return result


def restricted_to(array: Array, chosen: list[int], *axes: int) -> Array:
    """Only the chosen places, which rise, along these axes. If they are all, nothing is copied."""
    for axis in axes:
        if len(chosen) < array.shape[axis]:
            index: list[slice | list[int]] = [slice(None)] * array.ndim
            index[axis] = chosen
            array = array[tuple(index)]
    return array
