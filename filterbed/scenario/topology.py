"""Who hears whom, under a named topology or a k7 connectivity trace."""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from filterbed.errors import InputError
from filterbed.inputs import limits
from filterbed.inputs.table import Table
from filterbed.inputs.text import read_text


class Ends(NamedTuple):
    """Of a link, as positions of nodes."""

    sender: int
    receiver: int


def named_topology(kind: str, nodes: int, columns: int | None = None) -> set[Ends]:
    """Every link runs both ways. The first node is the hub of a star; a grid fills row by row."""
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


def k7_losses(path: Path, nodes: int, channel: int | None, notes: list[str]) -> dict[Ends, float]:
    """Each link's loss: one minus its delivery ratio, as a mean over the channels of their means over time.

    As in the 6TiSCH simulator, a channel on which a link has no row delivers nothing, and a row with no channel stands
    for all of them. A link with no row at all does not exist. What is assumed goes into `notes`.
    """
    table = Table(path, lambda key: key in ("src", "dst", "pdr"), "the columns src, dst and pdr")
    table.drop_empty_rows([])
    ends = np.column_stack([table.column("src"), table.column("dst")])  # [row, (sender, receiver)]
    ratios = table.column("pdr")
    channel_of_row = table.column("channel") if table.has("channel") else np.full(len(ratios), np.nan)
    is_for_all = np.isnan(channel_of_row)
    channels: list[float] = list(_declared_channels(path))
    if not channels:
        channels = np.unique(channel_of_row[~is_for_all]).tolist()
        if channels and channel is None:
            notes.append(
                f"{path.name} has no header that lists its channels, so they are the {len(channels)} of its rows"
            )
    if channel is not None:
        if channels and channel not in channels:
            raise InputError(f"{path}: has no rows for channel {channel}")
        channels = [channel]
    used = ~np.isnan(ends).any(axis=1) & ~np.isnan(ratios) & (is_for_all | np.isin(channel_of_row, channels))
    if not used.any():
        which = "" if channel is None else f" for channel {channel}"
        raise InputError(f"{path}: has no rows{which}")

    are_positions = ((ends >= 0) & (ends % 1 == 0)).all(axis=1)
    table.require(~used | are_positions, "src and dst must count from 0")
    table.require(~used | ((ratios >= 0) & (ratios <= 1)), "pdr must be from 0 to 1")
    needed = int(ends[used].max()) + 1
    if needed > nodes:
        raise InputError(f"{path}: has {needed} nodes, but the scenario has {nodes}")

    links, link_of_row = np.unique(ends[used].astype(int), axis=0, return_inverse=True)
    means = np.zeros(len(links))
    for each in channels or [np.nan]:
        counts = (is_for_all | (channel_of_row == each))[used]
        rows = np.bincount(link_of_row.ravel(), counts)
        means += np.bincount(link_of_row.ravel(), counts * ratios[used]) / np.maximum(rows, 1)
    means /= max(len(channels), 1)
    return {Ends(i, j): 1 - mean for (i, j), mean in zip(links.tolist(), means.tolist(), strict=True) if i != j}


def _declared_channels(path: Path) -> list[int]:
    """From the line of JSON with which the file starts, if it has one."""
    first_line = read_text(path, limits.TABLE_BYTES).lstrip().partition("\n")[0]
    try:
        return sorted({int(channel) for channel in json.loads(first_line)["channels"]})
    except (ValueError, TypeError, KeyError, OverflowError):
        return []
