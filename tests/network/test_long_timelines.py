"""Looking up faults: it agrees with a scan of the timeline, and the work does not grow as faults × steps."""

import cProfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, Read, inline, pair

from filterbed.coordinator.status import _fault_status, _fault_statuses
from filterbed.model.fault_index import FaultsByStep
from filterbed.model.faults import NEVER, Crash
from filterbed.model.model import Model


def random_crashes(rng):
    """Overlapping, empty, short, long and permanent ones."""
    starts = rng.integers(300, size=60).tolist()
    lengths = rng.choice([0, 1, 1, 2, 3, 4, 7, 8, 31, 32, 33, 100, NEVER], size=60).tolist()
    return tuple(
        Crash(start, min(start + length, NEVER), "", node=int(rng.integers(2)))
        for start, length in zip(starts, lengths, strict=True)
    )


def test_a_look_up_finds_what_a_scan_does():
    rng = np.random.default_rng(0)
    model = Model(Read(pair(2)).plan)
    for size in (0, 1, 8, 60):
        model.faults = faults = random_crashes(rng)[:size]  # as an injection replaces them
        active = np.array([[fault.start <= k < fault.end for k in range(440)] for fault in faults]).reshape(size, 440)
        by_step = FaultsByStep(faults)
        for first in range(400):
            stop = first + int(rng.choice([1, 2, 32]))
            assert list(by_step.during(range(first, stop))) == np.flatnonzero(active[:, first:stop].any(1)).tolist()
        for node in model.nodes:
            own = [number for number, fault in enumerate(faults) if fault.node == node]
            np.testing.assert_array_equal(model.is_crashed(node, np.arange(440)), active[own].any(axis=0))


def test_the_status_of_every_fault_stays_current():
    rng = np.random.default_rng(1)
    model = Model(Read(pair(2)).plan)
    for _ in range(2):
        model.faults = tuple(fault for fault in random_crashes(rng) if fault.end > fault.start)
        for k in [0, 0, 1, 2, 50, 51, 200, 31, 63, 500]:  # it goes back for a new block
            assert _fault_statuses(model, k) == [_fault_status(model, *each, k) for each in enumerate(model.faults)]


FAULTS = [
    {"kind": "link", "from": 1, "loss": 0.5},
    {"kind": "partition", "groups": [[1]]},
    {"kind": "sensor", "node": 1, "mode": "stuck"},
    {"kind": "tamper", "node": 1, "mode": "replay", "value": 2},
    {"kind": "crash", "node": 2},
]


def calls(repeats, filter):
    """Count the calls of each of our functions, and those that it makes of built-in ones, such as `isinstance`."""
    faults = [fault | {"start": 8 * i, "end": 8 * i + 3} for i, fault in enumerate(FAULTS * repeats)]
    with cProfile.Profile() as profile:
        inline(pair(8 * len(faults)), faults=faults, filter=filter)
    counts = Counter()
    for entry in profile.getstats():
        if not isinstance(entry.code, str) and Path(entry.code.co_filename).is_relative_to(ROOT / "filterbed"):
            name = f"{Path(entry.code.co_filename).stem}.{entry.code.co_qualname}"
            counts[name] += entry.callcount + sum(each.callcount for each in entry.calls or ())
    return counts


# The run folder is written again every so many seconds, so these depend on the machine's speed.
BY_THE_CLOCK = ("folder.", "recovery.", "confidence_intervals.", "linalg.count_known")


@pytest.mark.slow
@pytest.mark.parametrize("filter", ["soft_measurement", "multirate", "hybrid"])
def test_work_grows_in_proportion_to_a_run_with_ever_more_faults(filter):
    short, long = calls(8, filter), calls(24, filter)
    growth = {name: count / max(short[name], 1) for name, count in long.items() if count > 500}
    assert len(growth) > 50
    assert {name: ratio for name, ratio in growth.items() if ratio > 4 and not name.startswith(BY_THE_CLOCK)} == {}
