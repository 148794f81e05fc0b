"""Figures across the points of a comparison or a sweep."""

from typing import Any

import numpy as np

from filterbed.experiments.labels import describe_point, grouped
from filterbed.experiments.statistics import by_step, mean_known
from filterbed.experiments.study import Row, Study
from filterbed.report import plotting
from filterbed.report.plotting import COLOURS, MARKERS, Plot, literal, panels

_MOST_CURVES = len(COLOURS)
_MOST_PANELS = 9
_NAMES = {"mse": "mean squared error", "bound": "reported bound"}


def _usable(study: Study) -> tuple[list[Row], str]:
    """The rows with figures, and their measure: the bound where a recording has no truth."""
    rows = [row for row in study.summary["rows"] if row["bound"] is not None and row["status"] == "completed"]
    return rows, "mse" if all(row["mse"] is not None for row in rows) else "bound"


def _numbers(rows: list[Row], key: str) -> Any:
    return np.array([row[key] for row in rows], float)


def main_figure(study: Study) -> Plot | None:
    rows, measure = _usable(study)
    if not rows:
        return None
    keys = study.summary["varied"]
    across = sorted((key for key in keys if key != "filter"), key=lambda key: isinstance(rows[0][key], str))
    plot = _curves(study, rows, measure, across[0]) if across else _ranking(rows, measure)
    left_out = len(study.summary["rows"]) - len(rows)
    return plot._replace(
        caption=plot.caption + f" Left out, as they diverged or did not run: {left_out}." * bool(left_out)
    )


def write_main_figure(study: Study) -> None:
    with plotting.style():
        if plot := main_figure(study):
            plotting.save(plot.figure, study.folder / "figure", ("svg", "pdf", "png"))


def _ranking(rows: list[Row], measure: str) -> Plot:
    figure, (left, right) = panels(2, 2, height=0.5 + 0.32 * len(rows), sharey=True, width_ratios=(2.2, 1))
    y, values = np.arange(len(rows)), _numbers(rows, measure)
    bounds = _numbers(rows, "bound")
    bounds[bounds > 100 * values.max()] = np.nan  # they would squeeze everything else into a corner
    if measure == "mse":
        whiskers = np.nan_to_num([values - _numbers(rows, "mse_low"), _numbers(rows, "mse_high") - values])
        left.errorbar(
            values,
            y,
            xerr=whiskers,
            fmt="o",
            ms=5,
            color=COLOURS[0],
            capsize=3,
            label="mean squared error, 95% interval",
        )
    left.plot(bounds, y, "|", ms=13, mew=1.8, color=COLOURS[1], label="reported bound")
    plotting.choose_scale(left, [values, bounds, _numbers(rows, "mse_high")], "x")
    left.set_yticks(y, [literal(row["filter"]) for row in rows])
    left.set(xlabel="squared error", ylim=(len(rows) - 0.5, -0.5))
    sizes = _numbers(rows, "bytes_per_step")
    bars = right.barh(y, np.nan_to_num(sizes), height=0.55, color=COLOURS[5])
    right.bar_label(bars, ["no network" if np.isnan(size) else f"{size:,.0f}" for size in sizes], padding=3, fontsize=8)
    right.set(xlabel="bytes sent per step", xlim=(0, 1.4 * np.nan_to_num(sizes).max() or 1))
    right.tick_params(left=False)
    plotting.legend(figure, [left])
    caption = "Every filter met the same truth, readings and packet fates."
    return Plot(
        "comparison",
        "Accuracy and cost",
        caption + " A bound far off the scale is left out." * bool(np.isnan(bounds).any()),
        figure,
    )


def _curves(study: Study, rows: list[Row], measure: str, across: str) -> Plot:
    others = sorted((key for key in study.summary["varied"] if key != across), key=lambda key: key != "filter")
    in_panel = others if len(grouped(rows, others)) <= 4 else others[:1]
    facets = grouped(rows, others[len(in_panel) :])
    lines = list(grouped(rows, in_panel))
    shown = dict(list(facets.items())[:_MOST_PANELS])
    columns = min(len(shown), 3) if len(shown) != 4 else 2
    figure, axes = panels(len(shown), columns, height=3 if len(shown) == 1 else 2.2, sharey=True)
    ticks = list(dict.fromkeys(row[across] for row in study.summary["rows"]))
    named = isinstance(ticks[0], str)
    for i, (panel, (title, facet)) in enumerate(zip(axes, shown.items(), strict=True)):
        for text, line in grouped(facet, in_panel).items():
            line = line if named else sorted(line, key=lambda row: row[across])
            x, n = [ticks.index(row[across]) if named else row[across] for row in line], lines.index(text)
            colour = COLOURS[n % len(COLOURS)]
            style = {"marker": MARKERS[(n + n // len(COLOURS)) % len(MARKERS)], "ms": 4.5, "color": colour}
            panel.plot(x, _numbers(line, measure), label=literal(text, 60) or None, **style)  # type: ignore[arg-type]
            panel.fill_between(x, _numbers(line, "mse_low"), _numbers(line, "mse_high"), color=colour, alpha=0.2, lw=0)
        if named:
            slant = {"rotation": 20, "ha": "right"} if sum(map(len, ticks)) * columns > 70 else {}
            panel.set_xticks(range(len(ticks)), [literal(tick, 36) for tick in ticks], **slant)  # type: ignore[arg-type]
        elif min(ticks) > 0 and max(ticks) >= 100 * min(ticks):
            plotting.choose_scale(panel, ticks, "x")
        panel.set(
            xlabel=literal(across), ylabel=_NAMES[measure] * (i % columns == 0), title=literal(title, 110 // columns)
        )
    plotting.choose_scale(axes[0], [_numbers(rows, measure), _numbers(rows, "mse_high")])
    plotting.legend(figure, axes)
    caption = "Bands are 95% confidence intervals." + f" The first {len(shown)} of {len(facets)} panels." * (
        len(facets) > len(shown)
    )
    return Plot("sweep", f"Against {across}", caption, figure)


def over_time(study: Study) -> list[Plot]:
    """Each point's error and bound step by step, and its error in each state."""
    rows, keys = study.summary["rows"], study.summary["varied"]
    usable, measure = _usable(study)
    chosen = [(row, run) for row, run in zip(rows, study.runs, strict=True) if run and row in usable]
    note = f" The first {_MOST_CURVES} of {len(chosen)} points." * (len(chosen) > _MOST_CURVES)
    if not (chosen := chosen[:_MOST_CURVES]):
        return []
    headings = [run.table("metrics").column_names for _, run in chosen]
    common = [name for name in headings[0] if all(name in own for own in headings)]
    states = [name for name in common if name.startswith(f"{measure}_")][:6]
    plots = []
    for name, title, columns in (
        ("over-time", "Step by step", {key: text for key, text in _NAMES.items() if key in (measure, "bound")}),
        (
            "by-state",
            "State by state",
            {key: f"{measure}, {key.partition('_')[2]}" for key in states if len(states) > 1},
        ),
    ):
        if not columns:
            continue
        figure, axes = panels(len(columns), height=2.1 if len(columns) <= 2 else 1.6, sharex=True)
        for panel, (column, text) in zip(axes, columns.items(), strict=True):
            curves = []
            for (row, run), colour in zip(chosen, COLOURS, strict=False):
                table = "central" if study.summary["kind"] == "compare" and row["filter"] == "central" else "metrics"
                steps, curve = plotting.thinned(mean_known(by_step(run, column, table), 1))
                panel.plot(steps, curve, color=colour, lw=1.1, label=literal(describe_point(row, keys), 90))
                curves.append(curve)
            plotting.choose_scale(panel, np.concatenate(curves))
            plotting.shade_faults(panel, chosen[0][1].summary)
            panel.set_ylabel(literal(text, 24))
            panel.margins(x=0)
        axes[-1].set_xlabel("step")
        plotting.legend(figure, axes)
        caption = "Means over the trials and the live nodes." + plotting.thinning_note(chosen[0][1].summary["steps"])
        plots.append(Plot(name, title, caption + note, figure))
    return plots
