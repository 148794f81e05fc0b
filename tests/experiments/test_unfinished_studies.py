"""A study that is under way, or was killed, shows the points that have finished."""

from pathlib import Path

import pytest
from helpers import cli, linear, wait_until, write

import filterbed

WAITS = """\
import pathlib, time
from filterbed.filters.intersection import Intersection

class Waits(Intersection):
    def setup(self):
        while (pathlib.Path(__file__).parent / "closed").exists():
            time.sleep(0.05)
        super().setup()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ["compare", "s.json", "relay", "waits.py:Waits"],
        ["sweep", "s.json", "--vary=filter=local,relay,waits.py:Waits,none"],
    ],
    ids=["compare", "sweep"],
)
def test_a_killed_study_has_the_rows_that_it_has_in_the_end(start, command):
    write("s.json", linear(steps=10, trials=20))
    write("waits.py", WAITS)
    gate = write("closed", "")
    study = start(*command, "--jobs=1", "--out=out")
    wait_until(lambda: Path("out/points/0001").exists(), "two points")
    study.kill()
    study.wait()

    killed = filterbed.Study("out")
    rows = killed.summary["rows"]
    assert killed.table.to_pylist() == rows and rows[2]["status"] == "pending"
    assert [run is not None for run in killed.runs[:3]] == [True, True, False]
    gate.unlink()
    cli(*command, "--jobs=1", "--out=out", code=0 if command[0] == "compare" else 3)
    final = filterbed.Study("out").summary["rows"]
    del rows[2], final[2]
    assert rows == final
