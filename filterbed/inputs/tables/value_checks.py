"""Warnings that a table's values may be misread. Each names the option or the change that resolves it."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow.compute as pc

from filterbed.arrow_columns import Column
from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import InputError, brief
from filterbed.inputs.tables import cells
from filterbed.inputs.tables.column_names import is_sequence_name, is_source_name, is_time_name
from filterbed.inputs.tables.table import Table
from filterbed.linalg import Array

_SENSOR_CODES = (-127, -273.15, -6999, 6999, 7999)
_CODES = (-99, -99.9, -99.99, 999, -999, 999.9, -999.9, 999.99, -999.25, 9999, -9999, -9999.9, 99999, -99999, 999999)
_INTEGER_LIMITS = (-32768, 32767, 65535, 2**31 - 1, -(2**31), 2**32 - 1)
_HUGE = 1e30  # the largest float of 32 bits, and the fill value of NetCDF, are beyond this
_UNAMBIGUOUS_DECIMAL_COMMA = r"(^|[^\d])(0|\d{4,})?,|,(\d{0,2}|\d{4,})([^\d]|$)|,\d+[eE]"
_SAMPLE_ROWS = 10_000


def check_several_series(table: Table, used: Collection[str]) -> Iterator[Diagnostic]:
    """Warn if the table seems to mix several sources.

    The sign is a column with few distinct values that is named like a source, or distinguishes rows of equal time.
    """
    if table.options.where == {}:
        return
    others = table.other_names(used)
    counters = [name for name in others if is_time_name(name) or is_sequence_name(name)]
    repeating = [name for name in counters if _count_distinct(table, [name]) <= 0.6 * min(len(table), _SAMPLE_ROWS)]
    for name in others:
        if name in counters or not (is_source_name(name) or repeating):
            continue
        values = pc.unique(table.cells(name).slice(0, None if is_source_name(name) else _SAMPLE_ROWS))
        if not 2 <= len(values) <= 0.6 * min(len(table), _SAMPLE_ROWS):
            continue
        labels = [label for label in cells.as_strings(values).to_pylist() if label]
        tells_rows_apart = repeating and _count_distinct(table, [repeating[0], name]) == min(len(table), _SAMPLE_ROWS)
        if len(labels) > 1 and (is_source_name(name) or tells_rows_apart):
            yield Diagnostic(
                Code.SEVERAL_SERIES,
                f"{table.file_name} is read as one series, though its column '{name}' has {brief(labels, 4)}. "
                f"`where: {{{name}: {labels[0]}}}` selects one, and `where: {{}}` silences this warning",
            )
            return


def _count_distinct(table: Table, names: list[str]) -> int:
    """Count the distinct combinations of these columns in the first rows."""
    columns = [cells.as_strings(table.cells(name)[:_SAMPLE_ROWS]).to_pylist() for name in names]
    return len(set(zip(*columns, strict=True)))


def check_missing_value_codes(table: Table, name: str, values: Array) -> Iterator[Diagnostic]:
    """Warn about a common missing-value code, such as -999, that lies far from all other values."""
    if table.options.missing is not None:
        return
    is_code = np.abs(values) > _HUGE
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    for code in set(extremes).intersection(_CODES + _SENSOR_CODES + _INTEGER_LIMITS):
        is_code |= values == code
    if not is_code.any():
        return
    rest = np.where(is_code, np.nan, values)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    is_code &= ~((2 * low - high <= values) & (values <= 2 * high - low))
    if is_code.any():
        row = int(np.argmax(is_code))
        code = f"{values[row]:.17g}" if values[row] % 1 == 0 else repr(float(values[row]))
        yield Diagnostic(
            Code.MISSING_VALUE_CODE,
            f"{code} in {table.file_name} is taken as a value{f' of {name!r}' * bool(name)}, first on "
            f"{table.location(row)}. If it means no value, give `missing: [{code}]`; else `missing: []`",
        )


def check_empty_column(table: Table, name: str, values: Array) -> Iterator[Diagnostic]:
    if np.isnan(values).all():
        yield Diagnostic(
            Code.EMPTY_COLUMN,
            f"the column '{name}' of {table.file_name} has no value in any of its {table.describe_rows()}",
        )


def check_thousands_separators(table: Table, names: Collection[str]) -> Iterator[Diagnostic]:
    """Warn if a decimal mark may be a thousands separator.

    A comma may be one if three digits always follow it and no lone 0 precedes it. A point may be one if other columns
    have decimal commas.
    """
    columns = [column for column in map(table.cells, names) if cells.is_text(column)]
    if not table.has_decimal_commas:
        yield from _check_points_beside_commas(table, columns)
        return
    if any(cells.first_match(column[:_SAMPLE_ROWS], _UNAMBIGUOUS_DECIMAL_COMMA) is not None for column in columns):
        return
    for column in columns:
        row = cells.first_with(column, ",")
        if row is not None and cells.first_match(column, _UNAMBIGUOUS_DECIMAL_COMMA) is None:
            cell = column[row].as_py().strip()
            yield Diagnostic(
                Code.DECIMAL_SEPARATOR,
                f"{cell} in {table.file_name} is read as {cell.replace(',', '.')}, but may be {cell.replace(',', '')}; "
                "save it with decimal points and no thousands separators",
            )
            return


def _check_points_beside_commas(table: Table, columns: list[Column]) -> Iterator[Diagnostic]:
    if table.contents.delimiter in (",", None):
        return
    for column in (column[:_SAMPLE_ROWS] for column in columns):
        row = cells.first_match(column, r"^\s*-?[1-9]\d{0,2}\.\d{3}\s*$")
        others = (other[:_SAMPLE_ROWS] for other in table.contents.columns)
        if row is not None and any(cells.first_match(other, r"^\s*-?\d+,\d+\s*$") is not None for other in others):
            cell = column[row].as_py().strip()
            yield Diagnostic(
                Code.DECIMAL_SEPARATOR,
                f"{cell} in {table.file_name} is read with a decimal point, but may be {cell.replace('.', '')}, since "
                "other columns have decimal commas; save it with no thousands separators",
            )
            return


def check_rising_delays(table: Table, delays: Array) -> Iterator[Diagnostic]:
    """Warn if a single column of delays never decreases, which suggests a Mahimahi bandwidth trace."""
    if len(table.names) == 1 and (delays[1:] >= delays[:-1]).all() and np.count_nonzero(np.diff(delays)) >= 4:
        yield Diagnostic(
            Code.RISING_DELAYS,
            f"the delays in {table.file_name} never fall, from {delays[0]:g} to {delays[-1]:g}, as if they were times. "
            f"If it is a trace of mahimahi, it belongs under `bandwidth: {{kind: trace, file: {table.file_name}}}`",
        )


def check_ignored_sequence(table: Table, used: Collection[str]) -> Iterator[Diagnostic]:
    """Warn about gaps in an unused column of sequence numbers."""
    for name in filter(is_sequence_name, table.other_names(used)):
        with contextlib.suppress(InputError):
            numbers = table.scratch_copy().column(name)
            if len(gaps := np.flatnonzero(np.diff(numbers) > 1)):
                before, after = numbers[gaps[0] : gaps[0] + 2]
                yield Diagnostic(
                    Code.IGNORED_SEQUENCE,
                    f"the column '{name}' of {table.file_name} skips from {before:.0f} to {after:.0f}, which is not "
                    f"taken for a loss. `sequence: {name}` makes it one, and `sequence: none` silences this warning",
                )
            return


def check_commas_in_single_column(table: Table) -> Iterator[Diagnostic]:
    """Warn if a single unnamed column with decimal commas may be two columns."""
    if table.has_decimal_commas and table.names == [""]:
        written = table.cells("")
        cell = written[cells.first_with(written, ",") or 0].as_py().strip()
        yield Diagnostic(
            Code.DECIMAL_SEPARATOR,
            f"{cell} in {table.file_name} is read as the one number {cell.replace(',', '.')}, but may be two columns, "
            f"{cell.replace(',', ' and ')}. Give `names` one name or two to choose",
        )
