import contextlib
import os
import subprocess

import psutil
import pytest
from helpers import FILTERBED
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
