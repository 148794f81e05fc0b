"""Figures of what the network did in a run."""

import numpy as np
import pyarrow.compute as pc
from matplotlib import cm, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch

from filterbed.linalg import Array
from filterbed.network.fates import Fate
from filterbed.report import plotting
from filterbed.report.plotting import Plot, literal, panels
from filterbed.results.result import Result, positions

_FATE_COLOURS = {
    Fate.delivered: "#b5d6ea", Fate.lost: "#D55E00", Fate.unscheduled: "#eeeeee", Fate.collided: "#8B6F00",
    Fate.cut: "#222222", Fate.overflow: "#E69F00", Fate.corrupted: "#CC79A7", Fate.down: "#009E73",
    Fate.in_flight: "#999999", Fate.duplicate: "#0072B2",
}  # fmt: skip
_LOSS_COLOURS = colors.LinearSegmentedColormap.from_list("loss", ["#56B4E9", "#E69F00", "#D55E00", "#4a1500"])
_MOST_ARROWS = 60
_MOST_BINS = 200


def measured_loss(result: Result) -> tuple[Array, Array, Array]:
    """Each link's sender, receiver, and share of transmitted packets that did not arrive (NaN for none)."""
    links = result.table("links")
    settled = links["sent"].to_numpy() - sum(
        links[name].to_numpy() for name in ("unscheduled", "in_flight", "duplicate")
    )
    loss = 1 - links["delivered"].to_numpy() / np.where(settled > 0, settled, np.nan)
    return positions(links["sender"], result.nodes), positions(links["receiver"], result.nodes), loss


def topology(result: Result) -> Plot | None:
    senders, receivers, loss = measured_loss(result)
    if np.isnan(loss).all():
        return None
    count = len(result.nodes)
    scale = cm.ScalarMappable(
        colors.Normalize(0, max(np.nanmax(loss), 0.05)), _LOSS_COLOURS.with_extremes(bad="#dddddd")
    )
    figure, (panel,) = panels(1, height=3.9)
    panel.grid(False)
    named = plotting.labelled(count)
    if len(loss) <= max(_MOST_ARROWS, 2 * count):
        _circle(panel, result.nodes, named, senders, receivers, loss, scale)
        how = (
            "Arrows point to the receiver." if len(loss) <= _MOST_ARROWS else "One direction is drawn inside the other."
        )
    else:
        matrix = np.full((count, count), np.nan)
        matrix[receivers, senders] = loss
        panel.imshow(matrix, cmap=_LOSS_COLOURS, vmin=0, vmax=scale.get_clim()[1], interpolation="none")
        texts = [literal(result.nodes[i], 12) for i in named]
        panel.set_xticks(named, texts, rotation=90, fontsize=7)
        panel.set_yticks(named, texts, fontsize=7)
        panel.set(xlabel="sender", ylabel="receiver")
        how = "White is no link."
    figure.colorbar(scale, ax=panel, label="measured loss", format=ticker.PercentFormatter(1), shrink=0.8)
    return Plot(
        "topology",
        "The network",
        f"The share of transmitted packets that did not arrive, for any reason, over all trials. {how}",
        figure,
    )


def _circle(
    panel: Axes, names: list[str], named: Array, senders: Array, receivers: Array, loss: Array, scale: cm.ScalarMappable
) -> None:
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(names)) / len(names)
    places = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    shades = scale.to_rgba(loss)
    if len(loss) <= _MOST_ARROWS:
        for a, b, share, shade in zip(places[senders], places[receivers], loss, shades, strict=True):
            arrow = {
                "arrowstyle": "-|>",
                "mutation_scale": 11,
                "shrinkA": 7,
                "shrinkB": 7,
                "connectionstyle": "arc3,rad=0.13",
            }
            panel.add_patch(FancyArrowPatch(tuple(a), tuple(b), color=shade, lw=1.4, **arrow))  # type: ignore[arg-type]
            if len(loss) <= 20 and not np.isnan(share):
                x, y = (a + b) / 2 + 0.075 * np.array([b[1] - a[1], a[0] - b[0]])
                panel.text(
                    x,
                    y,
                    f"{share:.0%}",
                    fontsize=7,
                    ha="center",
                    va="center",
                    bbox={"fc": "white", "ec": "none", "pad": 0.6},
                )
    else:
        radii = np.where((receivers - senders) % len(names) <= len(names) / 2, 0.955, 0.9)[:, None, None]
        panel.add_collection(
            LineCollection(
                list(radii * np.stack([places[senders], places[receivers]], axis=1)),
                colors=shades,
                lw=4 if len(names) > 60 else 2,
            )
        )
    panel.scatter(places[:, 0], places[:, 1], s=min(110, 1200 / len(names)), color="#333333", zorder=3)
    for (x, y), name in zip(places[named], np.array(names)[named], strict=True):
        panel.text(
            1.13 * x,
            1.13 * y,
            literal(name, 16),
            ha="center" if abs(x) < 0.3 else "left" if x > 0 else "right",
            va="center",
        )
    panel.set(xlim=(-1.55, 1.55), ylim=(-1.22, 1.22), aspect="equal")
    panel.set_axis_off()


def packet_fates(result: Result) -> Plot | None:
    packets, steps = result.packets, result.summary["steps"]
    if not len(packets):
        return None
    fates, size = positions(packets["fate"], [fate.name for fate in Fate]), -(-steps // _MOST_BINS)
    bins = -(-steps // size)
    counts = np.bincount(packets["step"].to_numpy() // size * len(Fate) + fates, minlength=bins * len(Fate)).reshape(
        bins, -1
    )
    tops = np.cumsum(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), axis=1)
    senders, receivers, _ = measured_loss(result)
    by_link = len(senders) <= 30 and steps <= 2 * _MOST_BINS
    figure, axes = panels(1 + by_link, height=2.4, sharex=True)
    edges = np.minimum(np.arange(bins + 1) * size, steps) - 0.5
    for fate in Fate:
        if counts[:, fate].any():
            bottom = tops[:, fate - 1] if fate else 0
            axes[0].stairs(
                tops[:, fate],
                edges,
                baseline=bottom,
                fill=True,
                color=_FATE_COLOURS[fate],
                label=fate.name.replace("_", " "),
            )
    axes[0].set(ylabel="share of packets", ylim=(0, 1), xlim=(edges[0], edges[-1]))
    axes[0].yaxis.set_major_formatter(ticker.PercentFormatter(1))
    caption = "By the step at which they were sent, over the recorded trials." + f" Each bar is {size} steps." * (
        size > 1
    )
    if by_link:
        _raster(axes[1], result, senders, receivers)
        caption += " Below, every packet of trial 0."
    axes[-1].set_xlabel("step")
    plotting.legend(figure, axes)
    return Plot("packets", "Packet fates", caption, figure)


def _raster(panel: Axes, result: Result, senders: Array, receivers: Array) -> None:
    names, steps = result.nodes, result.summary["steps"]
    packets = result.packets.filter(pc.field("trial") == 0)
    rows = np.zeros((len(names), len(names)), int)
    rows[senders, receivers] = np.arange(len(senders))
    image = np.ones((len(senders), steps, 3))
    palette = np.array([colors.to_rgb(_FATE_COLOURS[fate]) for fate in Fate])
    row = rows[positions(packets["sender"], names), positions(packets["receiver"], names)]
    image[row, packets["step"].to_numpy()] = palette[positions(packets["fate"], [fate.name for fate in Fate])]
    panel.imshow(image, aspect="auto", interpolation="none")
    texts = [f"{literal(names[a], 10)} → {literal(names[b], 10)}" for a, b in zip(senders, receivers, strict=True)]
    panel.set_yticks(range(len(texts)), texts, fontsize=7 if len(texts) <= 20 else 5)
    panel.grid(False)
