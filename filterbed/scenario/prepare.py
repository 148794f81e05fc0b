"""From what the user named to a plan that can run: every check happens here, before anything starts."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filterbed.errors import InputError
from filterbed.filters.sequential import correlation_refusal
from filterbed.filters.suitability import refusals
from filterbed.inputs import values
from filterbed.inputs.document import Document, Key, key_text, read_document
from filterbed.model.model import Model, Plan
from filterbed.scenario.bundled import find_scenario
from filterbed.scenario.no_effect import idle_overrides
from filterbed.scenario.overrides import Overrides, plain_data
from filterbed.scenario.resolve import DEFAULT_FILTER
from filterbed.scenario.resolving import resolve_with

Source = str | Path | Mapping[str, Any]

ENGINES = ["processes", "inline"]
CLOCKS = ["virtual", "realtime"]


@dataclass(frozen=True)
class RunOptions:
    """How a scenario is run, as opposed to what it describes."""

    engine: str = "processes"
    clock: str = "virtual"
    record: int = 10
    central: bool = False

    def checked(self) -> "RunOptions":
        name = "engine"
        try:
            engine = values.match_kind(self.engine, ENGINES)
            name = "clock"
            clock = values.match_kind(self.clock, CLOCKS)
            name = "record"
            if (record := values.integer(plain_data(self.record))) < 0:
                raise ValueError("must not be negative")
        except ValueError as error:
            raise InputError(f"{name} {error}") from None
        if (engine, clock) == ("inline", "realtime"):
            raise InputError("the real-time clock needs processes; the inline engine has only the virtual clock")
        return RunOptions(engine, clock, record, bool(self.central))


@dataclass
class Prepared:
    name: str
    plan: Plan
    scenario: dict[str, Any]  # as the run folder keeps it: overrides applied, data files under inputs/
    inputs: Mapping[str, Path | bytes]  # those files, by their place in the run folder
    options: RunOptions
    warnings: list[str] = field(default_factory=list)
    paths: list[tuple[str, Path, str]] = field(default_factory=list)  # a key, its file, and any ":Class"


def open_scenario(source: Source) -> tuple[str, Document]:
    """The scenario's name and its document."""
    if isinstance(source, Mapping):
        return "scenario", Document("scenario", Path.cwd(), plain_data(source))
    if not isinstance(source, str | Path):
        raise InputError(f"a scenario is a path, a bundled name or a dict, not {type(source).__name__}")
    path = find_scenario(source)
    return path.stem, read_document(path, str(source) if Path(source).expanduser() == path else path.name)


def prepare(source: Source, overrides: Overrides, options: RunOptions) -> Prepared:
    name, document = open_scenario(source)
    prepared = prepare_document(name, document, overrides, options)
    prepared.warnings += idle_overrides(document, overrides, prepared.plan)
    return prepared


def prepare_document(name: str, original: Document, overrides: Overrides, options: RunOptions) -> Prepared:
    options = options.checked()
    document, plan, filters, notes = resolve_with(original, overrides)
    model = Model(plan)
    for node, cause in refusals(model):
        document.complain(
            next(key for key in [("nodes", node, "filter"), ("sensor", "filter"), ("filter",)] if key in filters), cause
        )
    if options.central and (refusal := correlation_refusal(model)):
        document.complain((), f"cannot have the central filter, which {refusal}")
    if options.clock == "realtime" and model.period is None:
        document.complain(("period",), "is missing; the real-time clock needs it, such as 10ms")
    if options.clock == "realtime" and model.trials > 1:
        document.complain(("trials",), f"is {model.trials:,}, but the real-time clock runs one trial")
    document.stop_on_problems()
    plan |= {"clock": options.clock, "record": min(options.record, model.trials), "central": options.central}
    scenario, inputs = _to_keep(document, plan, filters)
    paths = [(key_text(key), path, "") for key, path in document.data_files.items()]
    for key, resolved in filters.items():
        source, _, kind = resolved["kind"].rpartition(":")
        if source.endswith(".py"):
            paths.append((key_text((*key, "kind")), Path(source), f":{kind}"))
    return Prepared(name, plan, scenario, inputs, options, notes, paths)


def _to_keep(document: Document, plan: Plan, filters: dict[Key, Any]) -> tuple[dict[str, Any], dict[str, Path]]:
    data = {name: plan[name] for name in ("steps", "trials", "seed", "burn_in")}
    data |= {name: value for name, value in document.data.items() if name not in data}
    data["filter"] = data.get("filter") or DEFAULT_FILTER
    places: dict[Path, str] = {}
    for key, path in document.data_files.items():
        taken = f"inputs/{path.name}" in places.values()
        places.setdefault(path, f"inputs/{len(places)}-{path.name}" if taken else f"inputs/{path.name}")
        _parent(data, key)[key[-1]] = places[path]
    for key, resolved in filters.items():
        _parent(data, key)[key[-1]] = (
            {"kind": resolved["kind"], **resolved["options"]} if resolved["options"] else resolved["kind"]
        )
    return data, {place: path for path, place in places.items()}


def _parent(data: dict[str, Any], key: Key) -> Any:
    return functools.reduce(operator.getitem, key[:-1], data)  # type: ignore[arg-type]
