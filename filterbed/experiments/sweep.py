"""A grid over any scenario keys."""

import itertools
import math
from pathlib import Path
from typing import Any

from filterbed.coordinator.watcher import Watcher
from filterbed.errors import InputError
from filterbed.experiments.labels import describe_point, labels
from filterbed.experiments.study import Point, Study, conduct
from filterbed.experiments.workers import Workers
from filterbed.inputs.document import read_value
from filterbed.scenario.no_effect import idle_overrides, no_effect, same_plan
from filterbed.scenario.overrides import Overrides, plain_data, split_assignment
from filterbed.scenario.prepare import RunOptions, Source, open_scenario, prepare_document

Axis = tuple[str, list[Any]]

MOST_POINTS = 10_000


def parse_axis(text: str) -> Axis:
    key, values = split_assignment(text, "--vary")
    return key, read_value(f"[{values}]", f"--vary {key}")


def sweep(
    source: Source, axes: list[Axis], overrides: Overrides, out: str | Path | None, workers: Workers, watcher: Watcher
) -> Study:
    axes = [(key, plain_data(values)) for key, values in axes]
    keys = _checked_keys(axes)
    name, document = open_scenario(source)
    points, warnings = [], []
    grid = list(itertools.product(*(range(len(values)) for _, values in axes)))
    texts = [labels(values) for _, values in axes]
    idle: list[str] | None = None
    for place in grid:
        changes = overrides + [(key, values[i]) for (key, values), i in zip(axes, place, strict=True)]
        point = Point({key: own[i] for key, own, i in zip(keys, texts, place, strict=True)}, None)
        try:
            point.prepared = prepare_document(name, document, changes, RunOptions("inline", record=1))
        except InputError as error:
            point.error = str(error)
            warnings.append(f"the point {describe_point(point.labels, keys)} is refused: {error}")
        else:
            warnings += point.prepared.warnings
            if idle is None or idle:  # a --set is idle only if it is so at every point
                found = idle_overrides(document, changes, point.prepared.plan, len(overrides))
                idle = found if idle is None else [note for note in idle if note in found]
        points.append(point)
    if all(point.error for point in points):
        raise InputError("\n".join(dict.fromkeys(line for point in points for line in str(point.error).splitlines())))
    warnings += (idle or []) + [no_effect(key) for axis, key in enumerate(keys) if _is_idle(axis, grid, points)]
    header = {"kind": "sweep", "scenario": name, "varied": keys, "warnings": list(dict.fromkeys(warnings))}
    return conduct(header, points, lambda done: [point.row() for point in done], out, workers, watcher)


def _checked_keys(axes: list[Axis]) -> list[str]:
    keys = [key for key, _ in axes]
    if not keys:
        raise InputError("a sweep needs a key to vary, such as --vary network.loss=0,0.2,0.4")
    for key, values in axes:
        if not values or keys.count(key) > 1:
            raise InputError(f"{key} must be varied once, over at least one value")
    if (count := math.prod(len(values) for _, values in axes)) > MOST_POINTS:
        raise InputError(f"the grid has {count:,} points; the limit is {MOST_POINTS:,}")
    return keys


def _is_idle(axis: int, grid: list[tuple[int, ...]], points: list[Point]) -> bool:
    """Whether moving along this axis never changes the plan."""
    firsts: dict[tuple[int, ...], Any] = {}
    verdicts = []
    for place, point in zip(grid, points, strict=True):
        line = place[:axis] + place[axis + 1 :]
        if point.prepared and line in firsts:
            verdicts.append(same_plan(firsts[line], point.prepared.plan))
        elif point.prepared:
            firsts[line] = point.prepared.plan
    return bool(verdicts) and all(verdicts)
