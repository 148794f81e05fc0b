"""The commands. Each imports what it needs when it runs, so that `filterbed node` loads no table library."""

import contextlib
import inspect
import json
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from filterbed.allocator import keep_freed_memory
from filterbed.errors import InputError, RunError, counted

if TYPE_CHECKING:
    from collections.abc import Callable

    from filterbed.coordinator.watcher import Watcher
    from filterbed.experiments.study import Study
    from filterbed.results.result import Result
    from filterbed.scenario.overrides import Overrides

app = typer.Typer(
    help="A test bed for distributed state estimation. Try: filterbed run fading",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Scenario = Annotated[str, Argument(help="A scenario file, or the name of a bundled one.")]
Sets = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a scenario key.")]
Trials = Annotated[int | None, Option(help="Monte Carlo trials.")]
Steps = Annotated[int | None, Option(help="Steps in each trial.")]
Seed = Annotated[int | None, Option(help="The same seed gives the same result.")]
FilterName = Annotated[str | None, Option("--filter", help="A name, {kind: name, option: value} or file.py:Class.")]
Clock = Annotated[str, Option(help="virtual or realtime.")]
Record = Annotated[int, Option(help="How many trials to keep in full.")]
Central = Annotated[bool, Option("--central", help="Also run a filter that sees every reading.")]
Out = Annotated[Path | None, Option(help="The results folder; by default a new one under runs/.")]
Json = Annotated[bool, Option("--json", help="Print the summary alone, as JSON.")]
Report = Annotated[bool, Option("--report", help="Also write report.html.")]
Jobs = Annotated[int | None, Option(help="Worker processes; by default one for each core.")]
Dask = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Coordinator = Annotated[str, Option(metavar="HOST:PORT", help="Where the coordinator listens.")]
KeyFile = Annotated[Path | None, Option(help="A file with the shared key; or set FILTERBED_KEY.")]
Trusted = Annotated[bool, Option("--trusted-network", help="Go beyond loopback without a key.")]
Timeout = Annotated[float, Option(min=0.1, max=1e6, help="Seconds to wait for the other roles.")]

_LOCAL = "127.0.0.1:5555"


def _filter(text: str | None) -> Any:
    from filterbed.inputs.document import read_value

    return read_value(text, "filter") if text and text.lstrip().startswith("{") else text


def _overrides(sets: list[str] | None, filter_name: str | None = None, **flags: int | None) -> "Overrides":
    from filterbed.scenario.overrides import parse_override

    given = {"filter": _filter(filter_name), **flags}
    return [(key, value) for key, value in given.items() if value is not None] + list(map(parse_override, sets or []))


def _finish(status: str, folder: Path, report: bool) -> None:
    from filterbed.engines.execute import EXIT_CODES

    if report and status != "interrupted":
        from filterbed.report.page import write_report

        print(f"report: {write_report(folder, None)}", file=sys.stderr)
    raise typer.Exit(EXIT_CODES[status])


def _show_run(title: str, work: "Callable[[Watcher], Result]", as_json: bool, report: bool = False) -> None:
    from filterbed.cli import terminal

    with terminal.TerminalWatcher(title).watching() as watcher:
        result = work(watcher)
    terminal.show_run(result.summary, watcher, as_json)
    _finish(result.summary["status"], result.folder, report)


def _show_study(title: str, work: "Callable[[Watcher], Study]", as_json: bool, report: bool) -> None:
    from filterbed.cli import terminal
    from filterbed.report.findings import of_study

    with terminal.TerminalWatcher(title).watching() as watcher:
        study = work(watcher)
        if study.summary["status"] != "interrupted":
            from filterbed.report.study_figures import write_main_figure

            write_main_figure(study)
    terminal.show_study(study.summary, of_study(study), as_json)
    _finish(study.summary["status"], study.folder, report)


@app.command()
def run(
    scenario: Scenario,
    sets: Sets = None,
    trials: Trials = None,
    steps: Steps = None,
    seed: Seed = None,
    filter_name: FilterName = None,
    engine: Annotated[str, Option(help="processes, or inline for one process.")] = "processes",
    clock: Clock = "virtual",
    record: Record = 10,
    central: Central = False,
    out: Out = None,
    as_json: Json = False,
    report: Report = False,
) -> None:
    """Run a scenario: a plant, its nodes and a coordinator, each its own process."""
    from filterbed.engines.execute import execute
    from filterbed.scenario.prepare import RunOptions, prepare

    overrides = _overrides(sets, filter_name, trials=trials, steps=steps, seed=seed)
    prepared = prepare(scenario, overrides, RunOptions(engine, clock, record, central))
    _show_run(prepared.name, lambda watcher: execute(prepared, out, watcher), as_json, report)


@app.command("list")
def list_bundled() -> None:
    """Name the bundled scenarios and the built-in filters."""
    from filterbed.cli import terminal
    from filterbed.filters import FILTERS
    from filterbed.report.tabulate import Grid
    from filterbed.scenario.bundled import bundled_scenarios

    scenarios = [
        [name, path.read_text("utf-8").partition("\n")[0].lstrip("# ")] for name, path in bundled_scenarios().items()
    ]
    filters = [
        [name, inspect.getdoc(kind) or "", ", ".join(kind.Options.model_fields)] for name, kind in FILTERS.items()
    ]
    terminal.show(
        Grid(["scenario", "what it shows"], scenarios, 2), Grid(["filter", "what it does", "options"], filters, 3)
    )


@app.command()
def new(path: Annotated[Path, Argument(help="The file to write.")] = Path("scenario.yaml")) -> None:
    """Write a commented scenario to start from."""
    from filterbed.scenario.bundled import write_template

    path = write_template(path)
    print(f"wrote {path}; run it with: filterbed run {path}")


@app.command()
def check(scenario: Scenario, sets: Sets = None, filter_name: FilterName = None) -> None:
    """Validate a scenario, and warn of what looks unintended."""
    from filterbed.model.model import Model
    from filterbed.scenario.advice import advice
    from filterbed.scenario.prepare import RunOptions, prepare

    prepared = prepare(scenario, _overrides(sets, filter_name), RunOptions())
    model = Model(prepared.plan)
    sizes = {"state": len(model.plant.states), "node": len(model.names), "link": len(model.links), "step": model.steps}
    print(f"{scenario} is valid: {', '.join(counted(size, noun) for noun, size in sizes.items())}")
    for warning in prepared.warnings + advice(model):
        print(f"warning: {warning}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from filterbed.scenario.schema import scenario_schema

    print(json.dumps(scenario_schema(), indent=1))


@app.command()
def compare(
    scenario: Scenario,
    filters: Annotated[list[str], Argument(help="Filters; differences are from the first.")],
    sets: Sets = None,
    trials: Trials = None,
    steps: Steps = None,
    seed: Seed = None,
    jobs: Jobs = None,
    dask: Dask = None,
    out: Out = None,
    as_json: Json = False,
    report: Report = False,
) -> None:
    """Run several filters on the same truth, readings and packet fates."""
    from filterbed.experiments import compare, workers

    chosen, overrides = list(map(_filter, filters)), _overrides(sets, trials=trials, steps=steps, seed=seed)
    where = workers.Workers(jobs, dask)
    _show_study(
        "compare", lambda watcher: compare.compare(scenario, chosen, overrides, out, where, watcher), as_json, report
    )


@app.command()
def sweep(
    scenario: Scenario,
    vary: Annotated[list[str], Option(metavar="KEY=A,B,C", help="An axis of the grid.")],
    sets: Sets = None,
    trials: Trials = None,
    steps: Steps = None,
    seed: Seed = None,
    filter_name: FilterName = None,
    jobs: Jobs = None,
    dask: Dask = None,
    out: Out = None,
    as_json: Json = False,
    report: Report = False,
) -> None:
    """Run a grid over any scenario keys. The same command resumes an interrupted sweep."""
    from filterbed.experiments import sweep, workers

    axes, where = list(map(sweep.parse_axis, vary)), workers.Workers(jobs, dask)
    overrides = _overrides(sets, filter_name, trials=trials, steps=steps, seed=seed)
    _show_study("sweep", lambda watcher: sweep.sweep(scenario, axes, overrides, out, where, watcher), as_json, report)


@app.command()
def report(
    folder: Annotated[Path, Argument(help="The folder of a run, a comparison or a sweep.")],
    out: Annotated[Path | None, Option(help="The HTML file; by default report.html in the folder.")] = None,
) -> None:
    """Write a self-contained HTML report, and its figures as SVG and PDF."""
    from filterbed.report.page import write_report

    print(write_report(folder, out))


@app.command()
def replay(
    folder: Annotated[Path, Argument(help="A run folder.")],
    filter_name: FilterName = None,
    out: Out = None,
    as_json: Json = False,
    report: Report = False,
) -> None:
    """Run the logged arrivals again on the virtual clock, with the same filter or another."""
    from filterbed.engines import replay

    _show_run("replay", lambda watcher: replay.replay(folder, _filter(filter_name), out, watcher), as_json, report)


@app.command(epilog="Actions: cut A B | degrade A B loss=0.5 delay=30ms | partition A,B C,D | crash A | heal")
def inject(
    action: Annotated[str, Argument(help="cut, degrade, partition, crash or heal.")],
    words: Annotated[list[str] | None, Argument(help="Node names, groups, or key=value.")] = None,
    steps: Annotated[int, Option(min=0, max=10**7, help="How long it lasts; by default until healed.")] = 0,
    both_ways: Annotated[bool, Option("--both-ways", help="Also the link from B to A.")] = False,
    run: Annotated[Path | None, Option(help="The run's folder; by default the newest under runs/.")] = None,
    coordinator: Annotated[str | None, Option(metavar="HOST:PORT", help="In place of --run.")] = None,
    key_file: KeyFile = None,
) -> None:
    """Change a cluster that is running on the real-time clock."""
    from filterbed.cli.fault_request import fault_from_words, find_address, inject
    from filterbed.protocol.sockets import Security

    fault = fault_from_words(action, words or [], both_ways)
    done = inject(coordinator or find_address(run), Security.from_options(key_file, False), fault, steps)
    print(f"step {done.step}: {done.label}")


@app.command()
def compose(
    scenario: Scenario,
    sets: Sets = None,
    trials: Trials = None,
    steps: Steps = None,
    seed: Seed = None,
    filter_name: FilterName = None,
    clock: Clock = "virtual",
    record: Record = 10,
    central: Central = False,
    out: Annotated[Path, Option(help="The file to write.")] = Path("docker-compose.yml"),
) -> None:
    """Write a Docker Compose file with a container for each role."""
    from filterbed.engines.compose import write_compose
    from filterbed.scenario.prepare import RunOptions, prepare

    overrides = _overrides(sets, filter_name, trials=trials, steps=steps, seed=seed)
    write_compose(
        prepare(scenario, overrides, RunOptions("processes", clock, record, central)), scenario, overrides, out
    )
    named = "" if out == Path("docker-compose.yml") else f" -f {out}"
    print(f"wrote {out}; start it with: docker compose{named} up --build")


@app.command()
def coordinator(
    scenario: Scenario,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Port 0 is any free port.")] = _LOCAL,
    key_file: KeyFile = None,
    trusted: Trusted = False,
    timeout: Timeout = 120,
    sets: Sets = None,
    trials: Trials = None,
    steps: Steps = None,
    seed: Seed = None,
    filter_name: FilterName = None,
    clock: Clock = "virtual",
    record: Record = 10,
    central: Central = False,
    out: Out = None,
    as_json: Json = False,
    drop_root: Annotated[bool, Option("--drop-root", help="In a container: become the owner of runs/.")] = False,
) -> None:
    """Be the coordinator of a cluster whose plant and nodes are started by others."""
    from filterbed.engines import compose
    from filterbed.engines.execute import Hosting, execute
    from filterbed.protocol.sockets import Security, split_address
    from filterbed.scenario.prepare import RunOptions, prepare

    hosting = Hosting(*split_address(listen), Security.from_options(key_file, trusted), False, timeout)
    if drop_root:
        compose.drop_root()
    overrides = _overrides(sets, filter_name, trials=trials, steps=steps, seed=seed)
    prepared = prepare(scenario, overrides, RunOptions("processes", clock, record, central))
    _show_run(prepared.name, lambda watcher: execute(prepared, out, watcher, hosting), as_json)


@app.command()
def plant(
    coordinator: Coordinator = _LOCAL, key_file: KeyFile = None, trusted: Trusted = False, timeout: Timeout = 120
) -> None:
    """Be the plant of a cluster."""
    from filterbed.engines.member_process import run_by_hand

    raise typer.Exit(run_by_hand("plant", "plant", coordinator, key_file, trusted, None, timeout))


@app.command()
def node(
    name: Annotated[str, Argument(help="Its name in the scenario.")],
    coordinator: Coordinator = _LOCAL,
    bind: Annotated[str | None, Option(metavar="HOST", help="The address at which its peers reach it.")] = None,
    key_file: KeyFile = None,
    trusted: Trusted = False,
    timeout: Timeout = 120,
) -> None:
    """Be one node of a cluster."""
    from filterbed.engines.member_process import run_by_hand

    raise typer.Exit(run_by_hand("node", name, coordinator, key_file, trusted, bind, timeout))


def main() -> None:
    keep_freed_memory()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a container's first process has no default for it
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="filterbed")
    except (InputError, RunError) as error:
        print(error if isinstance(error, InputError) else f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
