"""A link of limited rate, behind a first-in first-out queue of limited length."""

import re
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from filterbed.inputs.values import Count, Duration, Options, number
from filterbed.linalg import Array

_RATE = re.compile(r"(.*\d)\s*([kKMG]?)(bit|bit/s|b/s|bps|B/s|Bps)")
_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


def _time_for_a_byte(value: Any) -> Duration:
    found = _RATE.fullmatch(value.strip()[:100]) if isinstance(value, str) else None
    try:
        rate = number(found[1]) * _PREFIXES[found[2]] / (8 if found[3][0] == "b" else 1) if found else number(value)
    except ValueError:
        raise ValueError("must be bytes per step, or a rate such as 250kbit/s or 30kB/s") from None
    if rate < 1e-6:
        raise ValueError("must be above 0")
    return Duration(1 / rate, is_time=bool(found))


class Bandwidth(Options):
    """A packet takes its size over the rate to transmit, after those queued before it."""

    rate: Annotated[Duration, PlainValidator(_time_for_a_byte), WithJsonSchema({"type": ["number", "string"]})]
    """Bytes per step, or a rate such as 250kbit/s or 30kB/s."""
    queue: Annotated[Count, Field(le=10_000)] = 10
    """How many packets the link holds, the one being transmitted included."""


class Queue:
    """One link's queue, in each trial."""

    def __init__(self, bandwidth: Bandwidth, trials: int, period: float | None) -> None:
        rate = bandwidth.rate
        self._steps_per_byte = rate.amount / period if rate.is_time and period else rate.amount
        self._finishes = np.zeros((bandwidth.queue, trials))  # of the latest packets admitted, as a ring
        self._admitted = np.zeros(trials, int)
        self._trials = np.arange(trials)

    def offer(self, k: int, size: int, offered: Array) -> tuple[Array, Array]:
        """Which trials admit the packet, and how many steps it waits until it has been transmitted."""
        oldest = self._admitted % len(self._finishes)
        admitted = offered & (self._finishes[oldest, self._trials] <= k + 1e-6)
        finish = np.maximum(self._finishes[oldest - 1, self._trials], k) + size * self._steps_per_byte
        self._finishes[oldest[admitted], admitted] = finish[admitted]
        self._admitted += admitted
        return admitted, np.round(finish - k, 6)
