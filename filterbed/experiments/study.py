"""A study is a comparison or a sweep: a folder of runs, one for each point, and a table over them.

A point's folder appears whole, and only when its run is over. That is all that resuming needs.
"""

import contextlib
import csv
import functools
import hashlib
import inspect
import io
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import msgpack

from filterbed.coordinator.watcher import Watcher, interruption
from filterbed.engines.execute import is_tied_to_this_process
from filterbed.errors import InputError, RunError, counted
from filterbed.experiments import statistics
from filterbed.experiments.job import Files, pack_job
from filterbed.experiments.workers import Workers
from filterbed.filters.loading import load_filter
from filterbed.results import folder
from filterbed.results.result import Result
from filterbed.scenario.prepare import Prepared

STUDY_FILE = "study.json"

Row = dict[str, Any]


class Study:
    """The results of a comparison or a sweep."""

    def __init__(self, path: str | Path) -> None:
        self.folder = Path(path).expanduser().absolute()
        index = folder.read_json(self.folder / STUDY_FILE, "the folder of a comparison or a sweep")
        self.summary: dict[str, Any] = index["summary"] | {"folder": str(self.folder)}

    def __repr__(self) -> str:
        return f"<Study of {self.summary['scenario']}: {counted(len(self.summary['rows']), 'row')}, in {self.folder}>"

    @cached_property
    def table(self) -> Any:
        """The tidy table, as an Arrow table."""
        import pyarrow.parquet as pq

        return pq.read_table(self.folder / "table.parquet")

    @cached_property
    def runs(self) -> list[Result | None]:
        """The run behind each row, or None where there is none."""
        return [Result(self.folder / row["run"]) if row["run"] else None for row in self.summary["rows"]]


@dataclass
class Point:
    labels: dict[str, Any]  # its value of each varied key
    prepared: Prepared | None
    error: str | None = None
    result: Result | None = None

    def row(self, central: bool = False) -> Row:
        """Its line of the table; with `central`, the line of the central filter that ran beside it."""
        blank = dict.fromkeys(
            ("mse", "mse_low", "mse_high", "bound", "nees", "bound_held", "delivered", "bytes_per_step")
        )
        if self.result is None:
            status = "refused" if self.prepared is None else "failed" if self.error else "pending"
            return self.labels | {"status": status} | blank | {"fingerprint": None, "error": self.error, "run": None}
        summary = self.result.summary
        status = (
            "diverged"
            if summary["diverged"] and summary["status"] == "completed" and not central
            else summary["status"]
        )
        row = self.labels | {"status": status} | blank
        if summary["status"] == "completed":
            means, packets = summary["central"] if central else summary, summary["packets"]
            row |= {name: means[name] for name in ("mse", "bound", "nees")}
            row["bound_held"] = statistics.bound_held(self.result, central)
            if means["mse"] is not None:
                margin = statistics.margin(statistics.samples(self.result, "mse", central))
                row |= {"mse_low": max(means["mse"] - margin, 0.0), "mse_high": means["mse"] + margin}
            if not central:
                row["delivered"] = (
                    packets["delivered"] / sent if (sent := packets["sent"] - packets["duplicate"]) else None
                )
                row["bytes_per_step"] = summary["bytes_sent"] / (summary["steps"] * summary["trials"])
        place = f"points/{self.result.folder.name}"
        return row | {
            "fingerprint": None if central else summary["fingerprint"],
            "error": summary["error"],
            "run": place,
        }


def _signature(kind: str, points: list[Point]) -> str:
    """Changes with anything that could change a result, a user's filter code included."""
    digest = hashlib.sha256(repr([kind, folder.library_versions()["filterbed"]]).encode())
    filters: dict[str, Any] = {}
    for point in points:
        digest.update(repr([point.labels, point.error]).encode())
        if point.prepared:
            digest.update(msgpack.packb(point.prepared.plan))
            filters |= {node["filter"]["kind"]: node["filter"] for node in point.prepared.plan["nodes"]}
    for name, resolved in filters.items():
        digest.update(
            os.urandom(8) if name.startswith("__main__:") else Path(inspect.getfile(load_filter(resolved))).read_bytes()
        )
    return digest.hexdigest()[:16]


def _open_folder(out: str | Path | None, name: str, signature: str) -> Path:
    """The default folder is named after the signature, so that the same command resumes."""
    path = Path(out).expanduser() if out is not None else folder.RESULTS / f"{name}-{signature[:8]}"
    if not (path / STUDY_FILE).exists():
        return folder.new_folder(path, name)
    if folder.read_json(path / STUDY_FILE, "a study").get("signature") != signature:
        raise InputError(f"{path}: holds a different study, and results are never overwritten; choose another --out")
    return path


def _store(path: Path, files: Files) -> None:
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        for name, content in files.items():
            if ".." in Path(name).parts or Path(name).is_absolute():
                raise RunError(f"a worker returned the file name {name!r}")
            folder.copy_input(content, scratch / name)
        shutil.rmtree(path, ignore_errors=True)  # an earlier try that failed
        scratch.rename(path)
    except OSError as error:
        raise folder.WriteError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def conduct(
    header: dict[str, Any],
    points: list[Point],
    tabulate: Callable[[list[Point]], list[Row]],
    out: str | Path | None,
    workers: Workers,
    watcher: Watcher,
) -> Study:
    """Run the points that are not done yet, then write the table."""
    signature = _signature(header["kind"], points)
    here = any(point.prepared and is_tied_to_this_process(point.prepared.plan) for point in points)
    with workers.opened(here, watcher) as run_jobs, interruption() as interrupt:
        path = _open_folder(out, f"{header['scenario']}-{header['kind']}", signature)
        places = [path / "points" / f"{i:04}" for i in range(len(points))]

        def write(status: str) -> list[Row]:
            rows = tabulate(points)
            summary = {"status": status, **header, "rows": rows}
            folder.write_json(path / STUDY_FILE, {"format": folder.FORMAT, "signature": signature, "summary": summary})
            return rows

        jobs: dict[int, Callable[[], bytes]] = {}
        for i, point in enumerate(points):
            if places[i].exists() and (earlier := Result(places[i])).summary["status"] != "failed":
                point.result = earlier
            elif point.prepared:
                jobs[i] = functools.partial(pack_job, point.prepared)
        write("running")
        for warning in header["warnings"]:
            watcher.note(warning)
        if kept := sum(point.result is not None for point in points):
            watcher.note(f"resuming {path}: {kept} of {counted(len(points), 'point')} done already")
        left = len(jobs)
        try:
            with contextlib.closing(run_jobs(jobs)) as finished, contextlib.suppress(KeyboardInterrupt):
                for i, outcome in filter(None, _until(interrupt.is_set, finished)):
                    if isinstance(outcome, str):
                        points[i].error = outcome
                    else:
                        _store(places[i], outcome)
                        points[i].result = Result(places[i])
                    left -= 1
                    watcher.progress(1 - left / len(points))
        except RunError as error:
            raise RunError(f"{error}\nThe finished points are kept; the same command resumes {path}") from None
        failed = any(point.error or (point.result and point.result.summary["status"] == "failed") for point in points)
        _write_tables(path, folder.without_nan(write("interrupted" if left else "failed" if failed else "completed")))
    return Study(path)


def _until(stop: Callable[[], bool], items: Any) -> Any:
    for item in items:
        yield item
        if stop():
            return


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _write_tables(path: Path, rows: list[Row]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.Table.from_pylist(rows)
    kinds = {"bound_held": pa.bool_()} | dict.fromkeys(("error", "run", "fingerprint"), pa.string())
    fields = [
        field.with_type(kinds.get(field.name, pa.float64())) if field.type == pa.null() else field
        for field in table.schema
    ]
    folder.write_whole(path / "table.parquet", lambda target: pq.write_table(table.cast(pa.schema(fields)), target))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [map(_as_text, cells) for cells in [rows[0], *(row.values() for row in rows)]]
    )
    folder.write_text(path / "table.csv", text.getvalue())
