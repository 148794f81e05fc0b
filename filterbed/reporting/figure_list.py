"""Which figures a run or a study has, in the order in which they are shown."""

from collections.abc import Callable

from filterbed.experiments.study import Study
from filterbed.reporting import estimation_figures, network_figures, study_figures
from filterbed.reporting.cost_figure import cost_of_a_sweep
from filterbed.reporting.map_figure import map_of
from filterbed.reporting.plotting import Plot
from filterbed.results.result import Result

# By the name of the plot. Each gives None if it has nothing to show.
_OF_A_RUN: dict[str, Callable[[Result], Plot | None]] = {
    "map": map_of,
    "tracking": estimation_figures.tracking,
    "error": estimation_figures.error_and_bound,
    "nodes": estimation_figures.each_node,
    "nees": estimation_figures.consistency,
    "topology": network_figures.topology,
    "packets": network_figures.packet_fates,
}


def plots_of_a_run(result: Result, only: str | None = None) -> list[Plot]:
    if not result.summary["steps"]:
        return []
    plots = [draw(result) for name, draw in _OF_A_RUN.items() if only in (None, name)]
    return [plot for plot in plots if plot]


def plots_of_a_study(study: Study, only: str | None = None) -> list[Plot]:
    plots = [study_figures.main_figure(study), cost_of_a_sweep(study), *study_figures.over_time(study)]
    return [plot for plot in plots if plot and only in (None, plot.name)]
