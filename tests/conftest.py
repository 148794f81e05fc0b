import contextlib
import gc
import os
import shutil
import signal
import subprocess
import sys

# The tests start hundreds of interpreters, which should not each compile the same modules.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Idle BLAS threads sleep at once instead of spinning. OpenBLAS reads this when numpy is imported.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import psutil
import pytest
from helpers import FILTERBED, unavailable
from hypothesis import settings

from filterbed.memory_tuning import keep_freed_memory

sys.dont_write_bytecode = False
keep_freed_memory()
gc.set_threshold(50_000)  # at the default of 700, the collector scans the imported libraries again and again

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and so would every process that a test wants to interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so the collector need not scan it


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FILTERBED_KEY", raising=False)


@pytest.fixture
def start():
    """Starts `filterbed ...` in the background. Whatever is left of it is killed after the test."""
    started = []

    def starter(*arguments, prefix=(), env=None, program=FILTERBED):
        command = [*prefix, *program, *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(psutil.Popen(command, text=True, env=os.environ | (env or {}), **pipes))
        return started[-1]

    yield starter
    for process in started:
        if process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for member in [*process.children(recursive=True), process]:
                    member.kill()
        process.communicate(timeout=30)


@pytest.fixture
def hosts():
    """Command prefixes for three hosts on a bridge that has no other connection, at 10.77.0.1 to 10.77.0.3."""
    names = [f"filterbed-{os.getpid()}-{i}" for i in range(4)]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        unavailable("network namespaces need root and iproute2")
    commands = [f"-n {names[0]} link add bridge0 up type bridge"]
    for i, name in enumerate(names[1:], start=1):
        commands += [
            f"netns add {name}",
            f"-n {names[0]} link add port{i} up master bridge0 type veth peer name eth0 netns {name}",
            f"-n {name} address add 10.77.0.{i}/24 dev eth0",
            f"-n {name} link set eth0 up",
            f"-n {name} link set lo up",
        ]
    try:
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield [("ip", "netns", "exec", name) for name in names[1:]]
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
