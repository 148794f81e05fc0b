"""The run folders of a study's points, and what they add to its summary."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from filterbed.diagnostics import Code, Diagnostic, diagnostics_in, summary_entries
from filterbed.errors import brief
from filterbed.experiments.labels import describe_point
from filterbed.experiments.point import Point, comparison_rows
from filterbed.results.result import Result
from filterbed.results.storage.folder import without_nan

_MAX_PER_CODE = 5  # of the diagnostics that apply to only some points


def point_folder(path: Path, number: int) -> Path:
    return path / "points" / f"{number:04}"


def merge_diagnostics(
    by_point: Sequence[tuple[Point, Iterable[Diagnostic]]], varied: list[str]
) -> Iterator[Diagnostic]:
    """Yield each distinct diagnostic once. One that applies to only some points names them."""
    labels: defaultdict[Diagnostic, list[str]] = defaultdict(list)
    for point, diagnostics in by_point:
        for diagnostic in diagnostics:
            labels[diagnostic].append(describe_point(point.labels, varied))
    counts: Counter[Code] = Counter()
    for diagnostic, points in labels.items():
        if len(points) == len(by_point):
            yield diagnostic
            continue
        counts[diagnostic.code] += 1
        if counts[diagnostic.code] <= _MAX_PER_CODE:
            named = brief(points if len(varied) == 1 else (f"({point})" for point in points), 3)
            yield diagnostic._replace(text=f"with {named}: {diagnostic.text}")
    for code, count in counts.items():
        if count > _MAX_PER_CODE:
            yield Diagnostic(code, f"the points' own summaries have {count - _MAX_PER_CODE} more of this kind")


def with_finished_points(path: Path, summary: dict[str, Any]) -> dict[str, Any]:
    """Add the rows and warnings of the finished points to the summary of a study that is under way or was killed."""
    is_comparison = summary["kind"] == "compare"
    stored = [row for row in summary["rows"] if not (is_comparison and row["filter"] == "central")]
    points = [
        Point({key: row[key] for key in summary["varied"]}, None, result=_result_in(point_folder(path, number)))
        for number, row in enumerate(stored)
    ]
    rows = comparison_rows(points, summary["reference"]) if is_comparison else [point.row() for point in points]
    for number, point in enumerate(points):
        if point.result is None:
            rows[number] = stored[number]
    columns = list(stored[0])  # those of the version that began the study
    rows = [{column: row.get(column) for column in columns} for row in rows]

    known = diagnostics_in(summary)
    observed = []
    for point in points:
        own = diagnostics_in(point.result.summary) if point.result else []
        observed.append((point, [new for new in own if not any(old.text.endswith(new.text) for old in known)]))
    diagnostics = [*known, *merge_diagnostics(observed, summary["varied"])]
    return summary | summary_entries(diagnostics) | {"rows": without_nan(rows)}


def _result_in(place: Path) -> Result | None:
    if not place.exists():
        return None
    result = Result(place)
    result.summary = {"disagreement": None, "numbers_sent": math.nan} | result.summary  # the first release has neither
    result.summary["packets"].setdefault("out_of_range", 0)
    return result
