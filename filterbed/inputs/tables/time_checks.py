"""Signs that the times of a table are ignored, misread, or no one run of a clock."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import InputError, counted
from filterbed.inputs.scalars import Duration
from filterbed.inputs.tables.column_names import names_a_time
from filterbed.inputs.tables.table import Table
from filterbed.inputs.tables.times import Times, holds_dates, read_times

_SPARSE = 100  # steps to a row
_ROWS_THAT_TELL = 10  # fewer may be stragglers, or chance
_ROWS_LOOKED_AT = 100_000


def check_ignored_times(table: Table, used: Collection[str], period: float | None) -> Iterator[Diagnostic]:
    """Unless its rows are one step apart, in some unit."""
    for name in filter(names_a_time, table.other_names(used)):
        with contextlib.suppress(InputError):
            spacing = _spacing_in_words(table.beside(), name, period)
            if spacing:
                yield Diagnostic(
                    Code.IGNORED_TIMES,
                    f"the rows of {table.file_name} play one to a step, though by its column '{name}' they are "
                    f"{spacing}. `time: {name}` places them by it, and `time: none` says that it is meant",
                )
            return


def _spacing_in_words(table: Table, name: str, period: float | None) -> str | None:
    has_no_unit = not holds_dates(table, table.cells(name)) and not table.seconds_in_its_unit(name)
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
    table: Table, name: str, times: Times, period: float | None, has_a_unit: bool
) -> Iterator[Diagnostic]:
    """Of a table that is placed by its times. `has_a_unit` says that the scenario gives one."""
    rows = np.flatnonzero(~np.isnan(times.offsets[:_ROWS_LOOKED_AT]))
    if len(rows) < 3:
        return
    title = f"the times in '{name}' of {table.file_name}"
    span = float(np.nanmax(times.offsets))
    steps = round(span / (period or 1)) + 1
    if times.kind == "in s" and not has_a_unit and not table.seconds_in_its_unit(name):
        if steps > _SPARSE * (len(table) - 1) or steps == 1:
            placed = f"{len(table):,} rows on {counted(steps, 'step')}"
            yield Diagnostic(
                Code.TIME_UNIT,
                f"{title} are taken for seconds, which puts {placed}; `time_unit` says which unit they have",
            )
        whole = np.floor(times.offsets[rows] + float(times.start))
        if np.ptp(whole // 100) > 1 and (whole % 100 < 60).all() and len(np.unique(whole % 100)) > _ROWS_THAT_TELL:
            yield Diagnostic(
                Code.TIME_UNIT, f"{title} are taken for seconds, but look like hhmmss; if so, write them as hh:mm:ss"
            )

    rises = np.diff(times.offsets)
    usual = float(np.median(np.abs(np.diff(times.offsets[rows]))))
    row = int(np.nanargmax(np.abs(rises))) if not np.isnan(rises).all() else 0
    if len(rows) > _ROWS_THAT_TELL and abs(rises[row]) > max(span / 2, _SPARSE * max(usual, period or 1)):
        yield Diagnostic(
            Code.CLOCK_JUMP,
            f"{title} leap over more than half of their span at {table.place(row + 1)}, as if a clock was set",
        )


def check_restart(table: Table, name: str, times: Times) -> Iterator[Diagnostic]:
    """The times fall back among earlier ones and go on from there, which rows that are only out of order do not."""
    offsets = times.offsets
    falls = np.flatnonzero(offsets[1:] < offsets[:-1]) + 1
    if len(falls) > len(offsets) / _ROWS_THAT_TELL:
        return
    for row in falls[falls + _ROWS_THAT_TELL < len(offsets)][:_ROWS_LOOKED_AT]:
        later = offsets[row + _ROWS_THAT_TELL]
        if offsets[row] < later < offsets[row - 1] and np.fmin.reduce(offsets[:row]) <= later:
            yield Diagnostic(
                Code.CLOCK_JUMP,
                f"the times in '{name}' of {table.file_name} start over at {table.place(int(row))}, so the rows from "
                "there on replace earlier ones; if it holds several runs or sources, split it, or give `where`",
            )
            return
