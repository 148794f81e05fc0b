"""Figures of how well a run's nodes estimated. Each function returns None where a run has nothing to show."""

import numpy as np
import pyarrow.compute as pc
from matplotlib.axes import Axes

from filterbed.experiments.statistics import by_step, mean_known
from filterbed.linalg import Array
from filterbed.report import plotting
from filterbed.report.plotting import COLOURS, Plot, literal, panels, thinned
from filterbed.results.result import Result

_WINDOW = 300  # steps of a trajectory that can be told apart on a page
_MOST_STATES = 6
_MOST_NODES = 6


def _ranked(result: Result) -> list[str]:
    nodes = result.summary["nodes"]
    measure = "bound" if result.summary["mse"] is None else "mse"
    return sorted((name for name in nodes if nodes[name][measure] is not None), key=lambda name: nodes[name][measure])


def tracking(result: Result) -> Plot | None:
    summary, ranked = result.summary, _ranked(result) or result.nodes
    first = max(0, min(summary["faults"][0]["start"] - 50 if summary["faults"] else 0, summary["steps"] - _WINDOW))
    window = (pc.field("trial") == 0) & (pc.field("step") >= first) & (pc.field("step") < first + _WINDOW)
    truth, estimates = result.table("truth").filter(window), result.table("estimates").filter(window)
    if not len(truth):
        return None
    steps, states, n = truth["step"].to_numpy(), result.states[:_MOST_STATES], len(result.states)
    figure, axes = panels(len(states), height=1.5, sharex=True)
    shown = {ranked[-1]: "worst", ranked[0]: "best"} if len(ranked) > 1 else {ranked[0]: "only"}
    for (name, rank), colour in zip(shown.items(), (COLOURS[1], COLOURS[0]), strict=False):
        own = estimates.filter(pc.field("node") == name)
        variances = own["covariance"].combine_chunks().flatten().to_numpy().reshape(-1, n, n).diagonal(0, 1, 2)
        for panel, state, variance in zip(axes, states, variances.T, strict=False):
            x, spread = own[state].to_numpy(), 2 * np.sqrt(variance.clip(min=0))
            panel.fill_between(steps, x - spread, x + spread, color=colour, alpha=0.18, lw=0)
            panel.plot(steps, x, color=colour, lw=1, label=f"node {literal(name)} ({rank}), ±2σ")
    for panel, state in zip(axes, states, strict=True):
        if truth[state].null_count < len(truth):
            panel.plot(steps, truth[state].to_numpy(), color="black", lw=0.9, label="truth")
        drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in panel.lines])
        low, high = (np.nanmin(drawn), np.nanmax(drawn)) if np.isfinite(drawn).any() else (0, 0)
        if high > low:  # a vague start would otherwise flatten the rest
            panel.set_ylim(
                max(panel.get_ylim()[0], low - (high - low) / 2), min(panel.get_ylim()[1], high + (high - low) / 2)
            )
        plotting.shade_faults(panel, summary)
        panel.set(ylabel=literal(state, 20), xlim=(steps[0] - 0.5, steps[-1] + 0.5))
    axes[-1].set_xlabel("step")
    plotting.legend(figure, axes)
    caption = f"Trial 0, steps {steps[0]:,} to {steps[-1]:,} of {summary['steps']:,}."
    return Plot(
        "tracking",
        "Truth and estimates",
        caption + f" The first {len(states)} of {n} states." * (n > len(states)),
        figure,
    )


def _error_panel(panel: Axes, errors: Array, bounds: Array) -> list[Array]:
    curves = []
    for values, text, style, colour in ((errors, "mean squared error", "-", 0), (bounds, "reported bound", "--", 1)):
        steps, curve = thinned(values)
        if not np.isnan(curve).all():
            panel.plot(steps, curve, style, color=COLOURS[colour], label=text)
            curves.append(curve)
    return curves


def error_and_bound(result: Result) -> Plot:
    summary, errors = result.summary, by_step(result, "mse")
    figure, (panel,) = panels(1)
    curves = _error_panel(panel, mean_known(errors, 1), mean_known(by_step(result, "bound"), 1))
    if len(result.nodes) > 1 and not np.isnan(errors).all():
        steps, each = thinned(errors)
        low, high = np.fmin.reduce(each, axis=1), np.fmax.reduce(each, axis=1)
        panel.fill_between(steps, low, high, color=COLOURS[0], alpha=0.15, lw=0, label="best to worst node")
        curves.append(high)
    if "central" in summary:
        steps, central = thinned(by_step(result, "mse", "central")[:, 0])
        panel.plot(steps, central, color=COLOURS[6], lw=1, label="central filter")
        curves.append(central)
    plotting.choose_scale(panel, np.concatenate(curves or [np.ones(1)]))
    plotting.shade_faults(panel, summary, named=True)
    panel.set(xlabel="step", ylabel="squared error", xlim=(-0.5, summary["steps"] - 0.5))
    plotting.legend(figure, [panel])
    caption = "Means over the trials and the live nodes." + plotting.thinning_note(summary["steps"])
    return Plot("error", "Error against bound", caption, figure)


def each_node(result: Result) -> Plot | None:
    count, ranked = len(result.nodes), _ranked(result)
    if count == 1 or not ranked:
        return None
    if count > _MOST_NODES:
        figure, axes = panels(1, height=2.3)
        means = np.array([[result.summary["nodes"][name][key] for name in ranked] for key in ("mse", "bound")], float)
        for values, text, marker, colour in zip(
            means, ("mean squared error", "reported bound"), "o_", COLOURS, strict=False
        ):
            axes[0].plot(values, marker, color=colour, ms=5 if count < 60 else 2.5, label=text)
        ticks = plotting.labelled(len(ranked))
        axes[0].set_xticks(ticks, [literal(ranked[i], 12) for i in ticks], rotation=90 * (max(map(len, ranked)) > 2))
        axes[0].set(xlabel="node, from best to worst", ylabel="squared error")
        plotting.choose_scale(axes[0], means)
        caption = "Means over the run."
    else:
        columns = 2 if count in (2, 4) else 3
        figure, axes = panels(count, columns, height=1.7, sharey=True)
        errors, bounds, curves = by_step(result, "mse"), by_step(result, "bound"), []
        for node, panel in enumerate(axes):
            curves += _error_panel(panel, errors[:, node], bounds[:, node])
            plotting.shade_faults(panel, result.summary)
            panel.set(title=f"node {literal(result.nodes[node], 24)}", xlim=(-0.5, len(errors) - 0.5))
            panel.set(xlabel="step" * (node >= count - columns), ylabel="squared error" * (node % columns == 0))
            panel.locator_params(axis="x", nbins=4)
        plotting.choose_scale(axes[0], np.concatenate(curves))
        caption = "Means over the trials." + plotting.thinning_note(len(errors))
    plotting.legend(figure, axes)
    return Plot("nodes", "Node by node", caption, figure)


def consistency(result: Result) -> Plot | None:
    from scipy.special import chdtri

    nees, metrics = by_step(result, "nees"), result.table("metrics")
    if np.isnan(nees).all():
        return None
    # Steps are skipped and not averaged, because the band is for a single step.
    stride = -(-len(nees) // plotting.MOST_POINTS)
    steps, nees = np.arange(len(nees))[::stride], nees[::stride]
    scored = sum(name.startswith("mse_") for name in metrics.column_names)
    freedom = by_step(result, "trials")[::stride, 0] * scored
    low, high = chdtri(freedom, 0.975) / freedom, chdtri(freedom, 0.025) / freedom
    figure, (panel,) = panels(1)
    panel.fill_between(steps, low, high, color="#bbbbbb", alpha=0.5, lw=0, label="95% band of an honest node")
    if len(result.nodes) <= _MOST_NODES:
        dots = {"ls": "", "marker": ".", "ms": 2.5} if freedom[0] < 20 else {"lw": 0.9}
        for name, values, colour in zip(result.nodes, nees.T, COLOURS, strict=False):
            panel.plot(steps, values, color=colour, label=f"node {literal(name, 20)}", **dots)
        drawn = nees
    else:
        known = ~np.isnan(nees).all(axis=1)
        drawn = np.nanquantile(nees[known], [0.025, 0.5, 0.975], axis=1)
        panel.plot(steps[known], drawn[1], color=COLOURS[0], label="median node")
        panel.plot(steps[known], drawn[::2].T, color=COLOURS[5], lw=0.7, label="2.5% and 97.5% of nodes")
    panel.axhline(1, color="black", lw=0.7)
    plotting.choose_scale(panel, np.concatenate([drawn.ravel(), low, high]))
    plotting.shade_faults(panel, result.summary)
    panel.set(xlabel="step", ylabel="NEES", xlim=(-0.5, result.summary["steps"] - 0.5))
    plotting.legend(figure, [panel])
    caption = "Above the band a node is overconfident; below it, cautious. The band assumes Gaussian errors."
    return Plot(
        "nees", "Is the covariance honest?", caption + f" One step in {stride} is shown." * (stride > 1), figure
    )
