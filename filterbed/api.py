"""The Python interface. It does what the commands do, and raises where they exit with a code."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filterbed.coordinator.monitor import MonitorGroup
from filterbed.diagnostics import Code
from filterbed.engines.execute import execute
from filterbed.errors import ExpectationError, RunError
from filterbed.reporting.progress_bar import watching
from filterbed.results.expectations import unmet
from filterbed.results.result import Result
from filterbed.scenario.overrides import ALSO_EXPECT, SECTIONS, Override, Overrides, plain_data
from filterbed.scenario.prepare import Prepared, RunOptions, Source, checked_engine, prepare

if TYPE_CHECKING:
    from filterbed.experiments.stress.verdict import StressResult
    from filterbed.experiments.study import Study


def run(
    scenario: Source,
    *,
    engine: str | None = None,
    clock: str = "virtual",
    record: int = 10,
    central: bool = False,
    out: str | Path | None = None,
    watch: bool = False,
    **overrides: Any,
) -> Result:
    """Run a scenario: a path, a bundled name or a dict.

    Any other keyword overrides a scenario key: `trials=100`, `network={"loss": 0.2}`, `**{"nodes.*.R": 1}`.
    `expect` adds to the scenario's conditions. Raises InputError before the start, RunError after it, and
    ExpectationError at the end. The engine is "processes", or "inline" for code from a script or a notebook.
    """
    prepared = prepared_run(scenario, engine, clock, record, central, overrides)
    with watching(prepared.name) as monitor:
        if not watch:
            return completed_run(execute(prepared, out, monitor))
        from filterbed.watch.page_monitor import live_page

        with live_page() as page:
            result = execute(prepared, out, MonitorGroup(monitor, page))
    return completed_run(result)


def replay(folder: str | Path | Result, *, filter: Any = None, out: str | Path | None = None) -> Result:
    """Run a run's recorded trials again on its logged network history, with its own filter or another."""
    from filterbed.engines import replay

    if isinstance(folder, Result):
        folder = folder.folder
    with watching("replay") as monitor:
        return completed_run(replay.replay(folder, filter, out, monitor))


def compare(
    scenario: Source,
    filters: Iterable[Any],
    *,
    out: str | Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    engine: str | None = None,
    **overrides: Any,
) -> "Study":
    """Run several filters on the same truth, readings and packet fates, between `local` and the central filter."""
    from filterbed.experiments import compare, workers

    if isinstance(filters, str | type | Mapping):  # a single one
        filters = [filters]
    where = workers.Workers(jobs, dask, _is_inline(engine))
    with watching("compare") as monitor:
        return _finished_study(compare.compare(scenario, list(filters), overrides_from(overrides), out, where, monitor))


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: str | Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    engine: str | None = None,
    **overrides: Any,
) -> "Study":
    """Run the grid over `vary`, which maps dotted keys to their values. A failing point is a row of the table."""
    from filterbed.experiments import sweep, workers

    axes = []
    for key, values in vary.items():
        if isinstance(values, str) or not isinstance(values, Iterable):  # a single one
            values = [values]
        axes.append(sweep.Axis(key, list(values)))
    where = workers.Workers(jobs, dask, _is_inline(engine))
    with watching("sweep") as monitor:
        return _finished_study(sweep.sweep(scenario, axes, overrides_from(overrides), out, where, monitor))


def stress(
    scenario: Source,
    *,
    limit: Mapping[str, Any] | None = None,
    only: str | Iterable[str] = (),
    also: str | Iterable[str] = (),
    runs: int | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    engine: str | None = None,
    **overrides: Any,
) -> "StressResult":
    """Search for the smallest fault that breaks the filter. Finding one raises nothing: look at `broken`."""
    from filterbed.experiments import workers
    from filterbed.experiments.stress import base_scenario, search, search_limits

    under_test = base_scenario.Subject(scenario, overrides_from(overrides))
    only, also = ([kinds] if isinstance(kinds, str) else kinds for kinds in (only, also))
    within = search_limits.read_bounds(under_test.plan, plain_data(limit or {}), only, also)
    where = workers.Workers(jobs, dask, _is_inline(engine))
    with watching("stress") as monitor:
        result = search.stress(under_test, within, plain_data(runs), out, where, monitor)
    if result.summary["status"] == "interrupted":
        raise KeyboardInterrupt(f"what was found so far is in {result.folder}")
    return result


def report(results: "str | Path | Result | Study", *, out: str | Path | None = None) -> Path:
    """Write the HTML report of a run, a comparison or a sweep, and return its path. A notebook shows the page."""
    from filterbed.reporting.html_report import write_report
    from filterbed.reporting.notebook import ReportPath

    folder = results if isinstance(results, str | Path) else results.folder
    return ReportPath(write_report(Path(folder), out))


def prepared_run(
    scenario: Source, engine: str | None, clock: str, record: int, central: bool, overrides: Mapping[str, Any]
) -> Prepared:
    options = RunOptions.checked("processes" if engine is None else engine, clock, record, central)
    prepared = prepare(scenario, overrides_from(overrides), options)
    if engine is None and prepared.plan.is_tied_to_this_process and not prepared.plan.is_realtime:
        prepared.options = replace(prepared.options, engine="inline")
        text = 'no other process can import code from a script or a notebook, so this run has engine="inline"'
        prepared.diagnostics.add(Code.INLINE_ENGINE, text)
    return prepared


def _is_inline(engine: str | None) -> bool:
    return engine is not None and checked_engine(engine) == "inline"


def overrides_from(keywords: Mapping[str, Any]) -> Overrides:
    """A dict for a section changes only the keys that it has."""
    overrides = []
    for key, value in keywords.items():
        if key in SECTIONS and isinstance(value, Mapping):
            inner = overrides_from(value) if key == "assume" else value.items()
            overrides += [Override(f"{key}.{name}", item) for name, item in inner]
        elif key == "expect" and value is not None:
            overrides.append(Override(ALSO_EXPECT, value))
        else:
            overrides.append(Override(key, value))
    return overrides


def completed_run(result: Result) -> Result:
    if result.summary["status"] == "interrupted":
        raise KeyboardInterrupt(f"the results so far are in {result.folder}")
    if result.summary["status"] != "completed":
        error = RunError(f"{result.summary['error']}\nThe results so far are in {result.folder}")
        error.result = result
        raise error
    _raise_if_unmet(unmet(result.summary), result)
    return result


def _finished_study(study: "Study") -> "Study":
    if study.summary["status"] == "interrupted":
        raise KeyboardInterrupt(f"the same call resumes from {study.folder}")
    from filterbed.experiments.study import unmet_in_a_study
    from filterbed.reporting.study_figures import write_main_figure

    write_main_figure(study)
    _raise_if_unmet(unmet_in_a_study(study.summary), study)
    return study


def _raise_if_unmet(failures: list[str], result: "Result | Study") -> None:
    if failures:
        error = ExpectationError("\n".join([*failures, f"The results are in {result.folder}"]))
        error.result = result
        raise error
