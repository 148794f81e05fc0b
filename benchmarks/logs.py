"""The time and the peak memory of `filterbed check` on large logs. Linux only."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROUNDS = 3
ROWS = 700_000
TRACE_ROWS = 7_600_000

PLANT = {"states": ["p"], "A": 1, "Q": 0.1, "x0": 1, "P0": 1}
BASE = {"period": "100ms", "plant": PLANT, "sensor": {"H": 1, "R": 1}, "nodes": 4, "steps": 100}

# The peak of a child starts at that of its parent, so it must be asked of a small one.
MEASURE = """\
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "filterbed", "check", sys.argv[1]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_the_files(folder):
    rng = np.random.default_rng(0)
    recording = pd.DataFrame(rng.normal(size=(ROWS, 5)).round(4), columns=list("pabcd"))
    recording.assign(time=np.arange(ROWS) / 10).to_csv(folder / "recording.csv", index=False)
    dates = pd.date_range("2024-01-01", periods=ROWS, freq="100ms")
    recording.assign(time=dates).to_csv(folder / "dates.csv", index=False)
    trace = {"time_ms": np.arange(TRACE_ROWS) * 10, "delay_ms": rng.integers(10, 999, TRACE_ROWS)}
    pd.DataFrame(trace).to_csv(folder / "trace.csv", index=False)
    (folder / "bare.txt").write_text("0\n1\n2\n1\n" * 12_250_000)


def with_a_recording(**options):
    return BASE | {"plant": PLANT | {"recording": options}, "nodes": [{"columns": name} for name in "abcd"]}


def with_a_trace(**options):
    return BASE | {"period": "10ms", "network": {"topology": "full", "delay": options}}


CASES = {
    "no file": (None, lambda file: BASE),
    "a recording of 700,000 rows": ("recording.csv", lambda file: with_a_recording(file=file)),
    "the same, placed by dates": ("dates.csv", lambda file: with_a_recording(file=file, time="time")),
    "a trace of 7,600,000 rows": ("trace.csv", lambda file: with_a_trace(file=file)),
    "the same, placed by time": ("trace.csv", lambda file: with_a_trace(file=file, time="time_ms")),
    "49,000,000 bare digits": ("bare.txt", lambda file: with_a_trace(file=file)),
}


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_the_files(folder)
        for title, (file, scenario_with) in CASES.items():
            scenario = folder / "scenario.json"
            scenario.write_text(json.dumps(scenario_with(file)))
            seconds, peaks = [], []
            for _ in range(ROUNDS):
                began = time.perf_counter()
                peaks.append(int(subprocess.check_output([sys.executable, "-c", MEASURE, scenario])) * 1024)
                seconds.append(time.perf_counter() - began)
            size = (folder / file).stat().st_size if file else 0
            print(f"{title}: {size / 1e6:.0f} MB in {statistics.median(seconds):.1f} s and {max(peaks) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
