"""Named topologies and k7 connectivity traces, as directed (sender, receiver) pairs of node positions."""

import math
from pathlib import Path

import numpy as np

from filterbed.errors import InputError
from filterbed.inputs.table import Table

Pair = tuple[int, int]


def named_topology(kind: str, nodes: int, columns: int | None = None) -> set[Pair]:
    """Every link runs both ways. The first node is the hub of a star; a grid fills row by row."""
    width = columns or math.ceil(math.sqrt(nodes))
    edges: list[Pair] = []
    match kind:
        case "full":
            edges = [(i, j) for i in range(nodes) for j in range(i)]
        case "ring":
            edges = [(i, (i + 1) % nodes) for i in range(nodes)]
        case "line":
            edges = [(i, i + 1) for i in range(nodes - 1)]
        case "star":
            edges = [(0, i) for i in range(1, nodes)]
        case "grid":
            edges = [(i, i + 1) for i in range(nodes - 1) if (i + 1) % width]
            edges += [(i, i + width) for i in range(nodes - width)]
    return {pair for i, j in edges if i != j for pair in ((i, j), (j, i))}


def k7_losses(path: Path, nodes: int, channel: int | None) -> dict[Pair, float]:
    """Each link's loss: one minus the mean delivery ratio of its rows. A link with no row does not exist."""
    table = Table(path, lambda key: key in ("src", "dst", "pdr"), "the columns src, dst and pdr")
    table.drop_empty_rows([])
    senders, receivers, ratios = (table.column(name) for name in ("src", "dst", "pdr"))
    used = ~np.isnan(senders + receivers + ratios)
    if channel is not None:
        used &= table.column("channel") == channel
    if not used.any():
        raise InputError(f"{path}: has no rows" + ("" if channel is None else f" for channel {channel}"))
    ends = np.stack([senders, receivers], axis=1)
    table.require(~used | ((ends >= 0) & (ends % 1 == 0)).all(axis=1), "src and dst must count from 0")
    table.require(~used | ((ratios >= 0) & (ratios <= 1)), "pdr must be from 0 to 1")
    if (needed := int(ends[used].max()) + 1) > nodes:
        raise InputError(f"{path}: has {needed} nodes, but the scenario has {nodes}")
    pairs, link = np.unique(ends[used].astype(int), axis=0, return_inverse=True)
    means = np.bincount(link.ravel(), ratios[used]) / np.bincount(link.ravel())
    return {(i, j): 1 - mean for (i, j), mean in zip(pairs.tolist(), means.tolist(), strict=True) if i != j}
