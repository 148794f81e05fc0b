"""Members that were started by hand leave with the run's exit code, whatever they are doing when it ends."""

import os
import re
import signal
import sys
from pathlib import Path

import pytest
from helpers import PATIENCE, cli, index_of, linear, logged_past, wait_until, write

import filterbed

SCENARIO = linear(period="20ms", nodes=linear()["nodes"][:2])

# A crashed node runs its own command again, so this delays its restart for as long as the file `hold` exists.
SLOW_TO_RESTART = """\
import time
from pathlib import Path
from filterbed.cli import main

while Path("hold").exists():
    Path("held").touch()
    time.sleep(0.02)
main()
"""

# This coordinator waits for a restart for longer than any test runs, so none can pass by outlasting the wait.
SLOW_TO_GIVE_UP = """\
from filterbed.cli import main
from filterbed.coordinator import late_joins

late_joins._RESTART_TIMEOUT *= 1000
main()
"""


def start_coordinator(start, scenario, *arguments):
    command = ["coordinator", write("s.json", scenario), "--listen=127.0.0.1:0", "--out=out", *arguments]
    script = write("slow_to_give_up.py", SLOW_TO_GIVE_UP)
    coordinator = start(*command, program=[sys.executable, script])
    return coordinator, re.search(r"tcp://[\d.:]+", coordinator.stderr.readline())[0]


def start_node_2(start, address):
    return start("node", 2, "--coordinator", address, program=[sys.executable, write("slow.py", SLOW_TO_RESTART)])


def restarts():
    return filterbed.load("out").table("events")["kind"].to_pylist().count("restart")


def crash_node_2_and_hold_its_restart():
    """Returns the step at which the crash ends."""
    Path("hold").touch()
    answer = cli("inject", "crash", 2, "--steps=5", "--run=out").stdout
    wait_until(Path("held").exists, "node 2 to crash")
    return int(re.match(r"step (\d+)", answer)[1]) + 5


def wait_for_status(status):
    wait_until(lambda: index_of("out")["status"] == status, f"the run to be {status}")


@pytest.fixture
def ended_during_a_restart(start):
    """The coordinator of an interrupted run, its address, and node 2, which has not come back yet."""
    coordinator, address = start_coordinator(start, SCENARIO, "--clock=realtime", "--steps=100000")
    others = [start(*role, "--coordinator", address) for role in (["plant"], ["node", 1])]
    node = start_node_2(start, address)
    logged_past("out", 0)
    crash_node_2_and_hold_its_restart()
    coordinator.send_signal(signal.SIGINT)
    wait_for_status("interrupted")
    assert [each.wait(PATIENCE) for each in others] == [130, 130]
    return coordinator, address, node


@pytest.mark.slow
def test_a_member_that_restarts_or_joins_as_the_run_ends_gets_its_code(ended_during_a_restart, start):
    coordinator, address, node = ended_during_a_restart
    newcomer = start("node", 1, "--coordinator", address)
    misnamed = start("node", 7, "--coordinator", address)
    injection = start("inject", "heal", "--coordinator", address)
    assert [each.wait(PATIENCE) for each in (newcomer, misnamed, injection)] == [130, 2, 2]
    assert "the run is over" in injection.stderr.read()
    Path("hold").unlink()
    assert [node.wait(PATIENCE), coordinator.wait(PATIENCE)] == [130, 130]
    assert "stopped by the coordinator: interrupted" in node.stderr.read()


@pytest.mark.slow
def test_the_wait_for_a_restart_is_announced_and_can_be_skipped(ended_during_a_restart):
    coordinator, _, _ = ended_during_a_restart
    assert any("waiting for node 2 to restart" in line for line in coordinator.stderr)
    coordinator.send_signal(signal.SIGINT)
    assert "results in out" in coordinator.communicate(timeout=PATIENCE)[0]
    assert coordinator.returncode == 130


@pytest.mark.slow
def test_a_node_that_is_restarting_when_the_run_completes_exits_0(start):
    scenario = SCENARIO | {"faults": [{"kind": "crash", "node": 2, "start": 30}]}
    coordinator, address = start_coordinator(start, scenario, "--clock=realtime")
    node = start_node_2(start, address)
    wait_until(node.net_connections, "node 2 to connect")
    Path("hold").touch()
    others = [start(*role, "--coordinator", address) for role in (["plant"], ["node", 1])]
    logged_past("out", 0)
    wait_for_status("completed")
    Path("hold").unlink()
    assert [each.wait(PATIENCE) for each in [node, coordinator, *others]] == [0] * 4


@pytest.mark.slow
def test_the_launcher_starts_no_second_process_for_a_node_that_restarts_itself(start):
    launcher = start("run", write("s.json", SCENARIO), "--clock=realtime", "--steps=100000", "--out=out")
    index = logged_past("out", 0)
    os.kill(index["pids"]["node 2"], signal.SIGKILL)
    node = start_node_2(start, index["address"])
    wait_until(lambda: restarts() == 1, "node 2 to rejoin")

    crash_ends = crash_node_2_and_hold_its_restart()
    assert logged_past("out", crash_ends + 100)["pids"] == index["pids"]
    Path("hold").unlink()
    wait_until(lambda: restarts() == 2, "node 2 to rejoin again")
    launcher.send_signal(signal.SIGINT)
    assert [launcher.wait(PATIENCE), node.wait(PATIENCE)] == [130, 130]


@pytest.mark.slow
def test_members_that_are_stuck_or_paused_until_the_coordinator_has_gone_get_its_code(start):
    write("stuck.py", """\
import pathlib, time
import filterbed

class Stuck(filterbed.Filter):
    def update(self, k, y, packets):
        if self.name == "2":
            pathlib.Path("stuck").touch()
            time.sleep(1000)
        return self.x, self.P
""")  # fmt: skip
    coordinator, address = start_coordinator(start, SCENARIO, "--filter=stuck.py:Stuck")
    plant, paused, stuck = (start(*role, "--coordinator", address) for role in (["plant"], ["node", 1], ["node", 2]))
    wait_until(Path("stuck").exists, "the filter to hang")
    paused.send_signal(signal.SIGSTOP)
    coordinator.send_signal(signal.SIGINT)
    assert coordinator.wait(PATIENCE) == 130
    paused.send_signal(signal.SIGCONT)
    assert [each.wait(PATIENCE) for each in (plant, paused, stuck)] == [130] * 3
