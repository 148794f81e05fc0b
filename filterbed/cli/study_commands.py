"""The commands that make many runs, and a table over them."""

from functools import partial
from typing import Annotated

from typer import Argument, Option

from filterbed.cli import flags
from filterbed.cli.ending import show_study_and_exit


def compare(
    scenario: flags.ScenarioName,
    filters: Annotated[list[str], Argument(help="Filters; differences are from the first.")],
    sets: flags.Sets = None,
    trials: flags.Trials = None,
    steps: flags.Steps = None,
    seed: flags.Seed = None,
    expect: flags.Expect = None,
    jobs: flags.JobCount = None,
    dask: flags.Dask = None,
    out: flags.Out = None,
    as_json: flags.Json = False,
    report: flags.WithReport = False,
) -> None:
    """Run several filters on the same truth, readings and packet fates."""
    from filterbed.experiments import compare, workers

    contenders = [flags.read_filter(text) for text in filters]
    overrides = flags.read_overrides(sets, trials=trials, steps=steps, seed=seed, expect=expect)
    work = partial(compare.compare, scenario, contenders, overrides, out, workers.Workers(jobs, dask))
    show_study_and_exit("compare", work, as_json, report)


def sweep(
    scenario: flags.ScenarioName,
    vary: Annotated[list[str], Option(metavar="KEY=A,B,C", help="An axis of the grid.")],
    sets: flags.Sets = None,
    trials: flags.Trials = None,
    steps: flags.Steps = None,
    seed: flags.Seed = None,
    expect: flags.Expect = None,
    filter_name: flags.FilterName = None,
    jobs: flags.JobCount = None,
    dask: flags.Dask = None,
    out: flags.Out = None,
    as_json: flags.Json = False,
    report: flags.WithReport = False,
) -> None:
    """Run a grid over any scenario keys. The same command resumes an interrupted sweep."""
    from filterbed.experiments import sweep, workers

    axes = [sweep.parse_axis(text) for text in vary]
    overrides = flags.read_overrides(sets, filter_name, trials=trials, steps=steps, seed=seed, expect=expect)
    work = partial(sweep.sweep, scenario, axes, overrides, out, workers.Workers(jobs, dask))
    show_study_and_exit("sweep", work, as_json, report)
