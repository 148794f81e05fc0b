"""Warnings about a table's timestamps: they are ignored, may have the wrong unit, or jump."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import InputError, counted
from filterbed.inputs.scalars import Duration
from filterbed.inputs.tables.column_names import is_time_name
from filterbed.inputs.tables.table import Table
from filterbed.inputs.tables.times import Times, holds_dates, read_times

_SPARSE = 100  # steps per row
_MIN_ROWS = 10  # fewer rows may be reordering, or chance
_SAMPLE_ROWS = 100_000


def check_ignored_times(table: Table, used: Collection[str], period: float | None) -> Iterator[Diagnostic]:
    """Warn about an unused time column, unless its rows are one step apart in some unit."""
    for name in filter(is_time_name, table.other_names(used)):
        with contextlib.suppress(InputError):
            spacing = _describe_spacing(table.scratch_copy(), name, period)
            if spacing:
                yield Diagnostic(
                    Code.IGNORED_TIMES,
                    f"the rows of {table.file_name} are played one per step, but by its column '{name}' they are "
                    f"{spacing}. `time: {name}` uses these times, and `time: none` silences this warning",
                )
            return


def _describe_spacing(table: Table, name: str, period: float | None) -> str | None:
    """Describe the spacing of the rows, or return None if it is consistent with one row per step."""
    has_no_unit = not holds_dates(table, table.cells(name)) and not table.time_unit(name)
    unit = Duration(1, is_time=True) if has_no_unit else None
    offsets = read_times(table, [name], unit, 1).offsets
    rows = np.flatnonzero(~np.isnan(offsets))
    if len(rows) < 2:
        return None
    offsets, rows = offsets[rows] - offsets[rows[0]], rows - rows[0]
    usual = float(offsets[-1] / rows[-1])
    spacings = [usual] if period is None else [period]
    if has_no_unit and period:
        spacings += [1, period * 1e3, period * 1e6, period * 1e9]
    if any(np.abs(offsets - rows * spacing).max() < spacing / 2 for spacing in spacings):
        return None
    gaps = np.diff(offsets)
    symbol = "" if has_no_unit else " s"
    if gaps.min() < 0:
        return "out of order"
    if np.isclose(gaps.min(), gaps.max(), rtol=0.01):
        return f"{usual:.4g}{symbol} apart"
    return f"{gaps.min():.4g} to {gaps.max():.4g}{symbol} apart"


def check_unit_and_jumps(
    table: Table, name: str, times: Times, period: float | None, has_unit: bool
) -> Iterator[Diagnostic]:
    """Warn if the times may not be in seconds, or if the clock jumps. `has_unit` is whether the scenario gives one."""
    rows = np.flatnonzero(~np.isnan(times.offsets[:_SAMPLE_ROWS]))
    if len(rows) < 3:
        return
    subject = f"the times in '{name}' of {table.file_name}"
    span = float(np.nanmax(times.offsets))
    steps = round(span / (period or 1)) + 1
    if times.kind == "in s" and not has_unit and not table.time_unit(name):
        if steps > _SPARSE * (len(table) - 1) or steps == 1:
            placed = f"{len(table):,} rows on {counted(steps, 'step')}"
            yield Diagnostic(
                Code.TIME_UNIT,
                f"{subject} are read as seconds, which puts {placed}; set `time_unit` if that is wrong",
            )
        whole = np.floor(times.offsets[rows] + float(times.start))
        if np.ptp(whole // 100) > 1 and (whole % 100 < 60).all() and len(np.unique(whole % 100)) > _MIN_ROWS:
            yield Diagnostic(
                Code.TIME_UNIT, f"{subject} are read as seconds, but look like hhmmss; if so, write them as hh:mm:ss"
            )

    increments = np.diff(times.offsets)
    usual = float(np.median(np.abs(np.diff(times.offsets[rows]))))
    row = int(np.nanargmax(np.abs(increments))) if not np.isnan(increments).all() else 0
    if len(rows) > _MIN_ROWS and abs(increments[row]) > max(span / 2, _SPARSE * max(usual, period or 1)):
        yield Diagnostic(
            Code.CLOCK_JUMP,
            f"{subject} jump by more than half of their span at {table.location(row + 1)}, as if a clock was set",
        )


def check_restart(table: Table, name: str, times: Times) -> Iterator[Diagnostic]:
    """Warn if the times jump back into an earlier range and continue from there, which mere reordering does not do."""
    offsets = times.offsets
    falls = np.flatnonzero(offsets[1:] < offsets[:-1]) + 1
    if len(falls) > len(offsets) / _MIN_ROWS:
        return
    for row in falls[falls + _MIN_ROWS < len(offsets)][:_SAMPLE_ROWS]:
        later = offsets[row + _MIN_ROWS]
        if offsets[row] < later < offsets[row - 1] and np.fmin.reduce(offsets[:row]) <= later:
            yield Diagnostic(
                Code.CLOCK_JUMP,
                f"the times in '{name}' of {table.file_name} start over at {table.location(int(row))}, so the rows "
                "from there on replace earlier ones; if it holds several runs or sources, split it, or give `where`",
            )
            return
