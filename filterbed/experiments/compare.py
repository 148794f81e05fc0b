"""Several filters on the same truth, readings and packet fates."""

from pathlib import Path
from typing import Any

from filterbed.coordinator.watcher import Watcher
from filterbed.engines.replay import every_node_runs
from filterbed.errors import InputError
from filterbed.experiments import statistics
from filterbed.experiments.labels import labels
from filterbed.experiments.study import Point, Row, Study, conduct
from filterbed.experiments.workers import Workers
from filterbed.filters.sequential import correlation_refusal
from filterbed.inputs.values import kind_name
from filterbed.model.model import Model
from filterbed.scenario.no_effect import idle_overrides
from filterbed.scenario.overrides import Overrides, plain_data
from filterbed.scenario.prepare import RunOptions, Source, open_scenario, prepare_document


def compare(
    source: Source, filters: list[Any], overrides: Overrides, out: str | Path | None, workers: Workers, watcher: Watcher
) -> Study:
    """`local` comes first and the central filter last. Differences are from the first filter named."""
    name, document = open_scenario(source)
    given = [plain_data(each) for each in filters]
    given = [
        "local" if isinstance(each, str) and kind_name(each) == "local" else each for each in given if each != "central"
    ]
    if not given:
        raise InputError("name at least one filter to compare")
    named = dict(zip(map(str, labels(["local", *given])), ["local", *given], strict=True))
    points, mistakes = [], []
    for text, each in named.items():
        try:
            changes = overrides + every_node_runs(document.data, each)
            points.append(
                Point({"filter": text}, prepare_document(name, document, changes, RunOptions("inline", record=1)))
            )
        except InputError as error:
            mistakes += str(error).splitlines()
    if mistakes:
        raise InputError("\n".join(dict.fromkeys(mistakes)))
    local = points[0].prepared
    assert local
    local.plan["central"] = not correlation_refusal(Model(local.plan))
    reference = str(labels(given)[0])
    changes = overrides + every_node_runs(document.data, "local")
    warnings = idle_overrides(document, changes, local.plan, len(overrides))
    header = {
        "kind": "compare",
        "scenario": name,
        "varied": ["filter"],
        "reference": reference,
        "warnings": local.warnings + warnings,
    }
    return conduct(header, points, lambda done: _rows(done, reference), out, workers, watcher)


def _rows(points: list[Point], reference: str) -> list[Row]:
    lines = [(point, False) for point in points]
    if points[0].result and "central" in points[0].result.summary:
        lines.append((points[0], True))
    base = next(point for point in points if point.labels["filter"] == reference)
    base_mse, rows = base.row()["mse"], []
    for point, central in lines:
        row = point.row(central) | ({"filter": "central"} if central else {})
        paired: Row = dict.fromkeys(("difference", "difference_low", "difference_high"))
        if base.result and point.result and None not in (row["mse"], base_mse) and (point is not base or central):
            margin = statistics.margin(
                statistics.samples(point.result, "mse", central) - statistics.samples(base.result, "mse")
            )
            difference = row["mse"] - base_mse
            paired = {
                "difference": difference,
                "difference_low": difference - margin,
                "difference_high": difference + margin,
            }
        cells = list(row.items())
        rows.append(dict(cells[:5]) | paired | dict(cells[5:]))
    return rows
