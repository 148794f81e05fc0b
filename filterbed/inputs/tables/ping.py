"""Reads the English output of `ping` as one row per probe: `seq`, `rtt_ms`, `lost`, and with -D `time`."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from filterbed import arrow_columns
from filterbed.diagnostics import Diagnostic
from filterbed.errors import InputError
from filterbed.inputs.tables.contents import Contents
from filterbed.inputs.tables.sequence_numbers import unwrap_sequence
from filterbed.linalg import Array

_ANY_REPLY = re.compile(rb"^(PING .* data|Pinging .* data:|(\[[\d.]+\] )?\d+ bytes from .*seq=\d+.* ms)", re.MULTILINE)
_HEADING = re.compile(rb"^(?:PING6?\b|Pinging ).*", re.MULTILINE)
# Linux, macOS and BusyBox number their probes, even on lines that report a failure.
_NUMBERED_PROBE = re.compile(
    rb"^(?:\[([\d.]+)\] )?.*?(?:icmp_[sr]eq|\bseq)[= ](\d+)(?:.* time=([\d.,]+) ms)?", re.MULTILINE
)
# Windows prints one unnumbered line per probe, in order.
_WINDOWS_PROBE = re.compile(
    rb"^(?:Reply from .*?(?:time([=<])(\d+)ms|$)|Request timed out|General failure|Destination|PING: transmit failed)",
    re.MULTILINE,
)
_COUNTS_FROM_0 = re.compile(rb"^PING6|: \d+ data bytes")  # matches the heading; Linux counts from 1
_SENT = re.compile(rb"^(\d+) packets transmitted", re.MULTILINE)


def is_ping_output(text: bytes) -> bool:
    return bool(_ANY_REPLY.search(text, 0, 2000))


def read_ping(path: Path, text: bytes) -> Contents:
    """Read the probes of all runs in the file, one run after another."""
    starts = [heading.start() for heading in _HEADING.finditer(text) if b"transmit failed" not in heading[0]] or [0]
    diagnostics: list[Diagnostic] = []
    runs = []
    for start, end in zip(starts, [*starts[1:], len(text)], strict=True):
        run = text[start:end]
        runs.append(
            _read_windows_run(run) if run.startswith(b"Pinging") else _read_numbered_run(path, run, diagnostics)
        )
    times, round_trips = np.concatenate(runs, axis=1)
    if not len(times):
        raise InputError(f"{path}: is the output of ping, but has no probes")
    table = {"seq": np.arange(len(times), dtype=float), "rtt_ms": round_trips, "lost": np.isnan(round_trips) * 1.0}
    if len(stamped := np.flatnonzero(~np.isnan(times))):
        table["time"] = np.interp(table["seq"], stamped, times[stamped])
    chunked = [pa.chunked_array([arrow_columns.numbers(values)]) for values in table.values()]
    return Contents(path, list(table), chunked, ["the output of ping, a row for each round trip"], diagnostics)


def _read_windows_run(run: bytes) -> Array:
    """Return [(time, round trip), probe]. The times are all NaN, as is the round trip of a lost probe."""
    round_trips = []
    for sign, milliseconds in _WINDOWS_PROBE.findall(run):
        round_trips.append({b"=": float(milliseconds or 0), b"<": 0.0}.get(sign, np.nan))
    return np.array([np.full(len(round_trips), np.nan), round_trips])


def _read_numbered_run(path: Path, run: bytes, diagnostics: list[Diagnostic]) -> Array:
    """Return [(send time, round trip), probe], with NaN where a value is unknown or the probe was lost."""
    fields = (
        float((field or b"nan").replace(b",", b"."))
        for line in _NUMBERED_PROBE.finditer(run)
        for field in line.groups()
    )
    stamps, numbers, round_trips = np.fromiter(fields, float).reshape(-1, 3).T
    sent = int(found[1]) if (found := _SENT.search(run)) else 0
    if not len(numbers):
        return np.full((2, min(sent, len(run) * 1000)), np.nan)
    first = numbers[0]
    if heading := _HEADING.match(run):
        first = min(first, 0 if _COUNTS_FROM_0.search(heading[0]) else 1)
    packets = unwrap_sequence(path.name, np.concatenate([[first], numbers]), modulus=2**16)
    diagnostics += packets.diagnostics
    probes = np.full((2, max(packets.sent, min(sent, packets.sent + 2**16))), np.nan)
    replies = np.flatnonzero(~np.isnan(round_trips))[::-1]  # reversed, so that the first of duplicate replies wins
    probes[:, packets.packet_of_row[1:][replies]] = stamps[replies] - round_trips[replies] / 1000, round_trips[replies]
    return probes
