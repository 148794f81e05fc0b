"""Looking up faults: it agrees with a scan of the timeline, and the work does not grow as faults × steps."""

import numpy as np
from helpers import Read, pair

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
