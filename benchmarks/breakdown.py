"""Where the time of a node-step goes on fading.yaml under `intersection`: by process, and by part of a node.

uv run --group bench python benchmarks/breakdown.py
"""

import collections
import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import filterbed

PARTS = {
    "message": "the filter",
    "update": "the filter",
    "predict": "the filter",
    "send": "packing, and link faults",
    "take_in": "checking and unpacking",
    "due": "checking and unpacking",
}
FILES = ("intersection.py", "base.py", "outbox.py", "inbox.py")


def by_process(trials, steps):
    """Microseconds of processor time for each node, trial and step, from start to end."""
    threads = {}
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["fading", "--filter=intersection", f"--trials={trials}", f"--steps={steps}", f"--out={folder}"]
        start = time.perf_counter()
        process = psutil.Popen([sys.executable, "-m", "filterbed", "run", *arguments], stdout=subprocess.DEVNULL)
        while process.poll() is None:
            try:
                for each in [process, *process.children(recursive=True)]:
                    for thread in each.threads():
                        name = "nodes: Python" if thread.id == each.pid else "nodes: ZeroMQ's thread"
                        part = name if each.name().startswith("node") else "plant, coordinator and start-up"
                        threads[thread.id] = (part, thread.user_time + thread.system_time)
            except psutil.Error:
                continue
            time.sleep(0.2)
        seconds = collections.Counter({"cores idle or taken": (time.perf_counter() - start) * psutil.cpu_count()})
    for part, used in threads.values():
        seconds[part] += used
        seconds["cores idle or taken"] -= used
    return {part: 1e6 * used / (5 * trials * steps) for part, used in sorted(seconds.items())}


def by_part(trials, steps):
    """Shares of the inline engine's time, under cProfile."""
    with tempfile.TemporaryDirectory() as folder, cProfile.Profile() as profile:
        filterbed.run("fading", filter="intersection", engine="inline", trials=trials, steps=steps, out=folder)
    times = {(Path(file).name, name): row[3] for (file, _, name), row in pstats.Stats(profile).stats.items()}
    shares = collections.Counter()
    for (file, name), seconds in times.items():
        if file in FILES and name in PARTS:
            shares[PARTS[name]] += 100 * seconds / times["inline.py", "_run_chunk"]
    return shares


if __name__ == "__main__":
    for size in ((1, 10_000), (10_000, 100)):
        print("trials and steps:", *size)
        for part, microseconds in by_process(*size).items():
            print(f"  {part:<34}{microseconds:8.3g} µs")
        for part, share in by_part(min(size[0], 3334), min(size[1], 1000)).items():
            print(f"  of a node's Python, {part:<26}{share:3.0f}%")
