"""From the rows of a trace to its steps: by its sequence numbers, by its times, or one to a step."""

from collections.abc import Collection
from fractions import Fraction

import numpy as np

from filterbed.diagnostics import Code
from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.tables import time_checks, value_checks
from filterbed.inputs.tables.sequence import packets_by_sequence
from filterbed.inputs.tables.table import Table
from filterbed.inputs.tables.times import Placement, Times, read_times
from filterbed.linalg import Array
from filterbed.network.trace import PacketTrace

_MANY_REPEATS = 0.1  # of the rows


class TraceSteps:
    """`origin` is the time of step 0, if the recordings have one. Warnings go to the table."""

    def __init__(self, trace: PacketTrace, table: Table, period: float | None, origin: Fraction | None) -> None:
        self._trace = trace
        self._table = table
        self._period = period
        self._origin = origin
        self.taken: list[str] = []

    def of(self, values: Array, played: Collection[str], lost: float) -> Array:
        """[step] from [row]. A packet in a gap of the sequence gets the value `lost`."""
        trace = self._trace
        self._check_ignored_columns([*played, *filter(None, [trace.sequence_column])])
        times = self._times()
        if trace.sequence_column:
            values, times = self._by_packet(trace.sequence_column, values, times)
            values[np.isnan(values)] = lost
        if times is None:
            self.taken.append("one to a step")
            return values
        return self._by_time(values, times)

    def _check_ignored_columns(self, used: list[str]) -> None:
        trace, table = self._trace, self._table
        table.diagnostics += value_checks.check_several_series(table, used)
        if trace.sequence is None:
            table.diagnostics += value_checks.check_ignored_sequence(table, used)
        if trace.time is None and not trace.sequence_column:
            table.diagnostics += time_checks.check_ignored_times(table, used, self._period)

    def _times(self) -> Times | None:
        table, names, unit = self._table, self._trace.time_columns, self._trace.time_unit
        if not names:
            return None
        times = read_times(table, names, unit, self._period)
        table.diagnostics += time_checks.check_unit_and_jumps(table, names[0], times, self._period, bool(unit))
        table.diagnostics += time_checks.check_restart(table, names[0], times)
        return times

    def _by_packet(self, name: str, values: Array, times: Times | None) -> tuple[Array, Times | None]:
        """NaN for a packet that has no row. Of one that has several, the best counts."""
        table = self._table
        numbers = table.column(name, missing_allowed=False)
        table.require((numbers % 1 == 0) & (np.abs(numbers) < 2**53), f"the column '{name}' must hold whole numbers")
        packets = packets_by_sequence(table.file_name, numbers)
        table.diagnostics += packets.diagnostics

        logged = int(np.count_nonzero(np.bincount(packets.of_row)))
        repeats = len(values) - logged
        if repeats > _MANY_REPEATS * len(values):
            table.warn(
                Code.AMBIGUOUS_SEQUENCE,
                f"{repeats:,} rows of {table.file_name} repeat a number in '{name}', and are taken for copies; "
                "if it holds several senders, `where` takes the rows of one",
            )
        self.taken += [f"{counted(packets.sent, 'packet')} by `{table.spelling(name)}`", *packets.form]
        self.taken += [f"{packets.sent - logged:,} in its gaps", f"{counted(repeats, 'repeat')} merged"]

        def least_of_each(of_rows: Array) -> Array:
            of_packets = np.full(packets.sent, np.nan)
            np.fmin.at(of_packets, packets.of_row, of_rows)
            return of_packets

        if times:
            offsets = least_of_each(times.offsets)
            timed = np.flatnonzero(~np.isnan(offsets))
            times = times._replace(offsets=np.interp(np.arange(packets.sent), timed, offsets[timed]))
        return least_of_each(values), times

    def _by_time(self, values: Array, times: Times) -> Array:
        """From its own first row, unless it is so near the recordings that it seems to share their clock."""
        origin, counted_from = times.start, "its first row"
        if self._origin is not None and abs(self._origin - times.start) <= float(np.nanmax(times.offsets)):
            origin, counted_from = self._origin, "the first row of the recordings"
        placement = Placement(times.in_steps(origin, self._period))
        steps = placement.last_step + 1
        if steps > limits.STEPS:
            note_truncation(self._table, counted(steps, "step"))
        self.taken.append(f"placed by {times.in_words(self._trace.time_columns)} from {counted_from}, and held")
        self.taken.append(placement.in_words())
        return placement.held(values, min(steps, limits.STEPS))


def note_truncation(table: Table, length: str) -> None:
    """No run could play more."""
    table.warn(Code.LONG_TRACE, f"{table.file_name} has {length}; only the first {limits.STEPS:,} are played")
