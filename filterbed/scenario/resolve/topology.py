"""The links of the named topologies: full, ring, line, star and grid."""

import math
from typing import NamedTuple


class Ends(NamedTuple):
    """The node indices at the two ends of a directed link."""

    sender: int
    receiver: int


def named_topology(kind: str, nodes: int, columns: int | None = None) -> set[Ends]:
    """Return the links, each in both directions. The first node is the hub of a star; a grid fills row by row."""
    edges: list[tuple[int, int]] = []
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
            width = columns or math.ceil(math.sqrt(nodes))
            along_rows = [(i, i + 1) for i in range(nodes - 1) if (i + 1) % width]
            along_columns = [(i, i + width) for i in range(nodes - width)]
            edges = along_rows + along_columns
    one_way = {Ends(i, j) for i, j in edges if i != j}
    return one_way | {Ends(receiver, sender) for sender, receiver in one_way}
