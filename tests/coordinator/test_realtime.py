"""The real-time clock. A busy machine makes packets and steps late, so these tests assert order and not time."""

import json
import os
import re
import shlex
import signal
import time

import numpy as np
import psutil
import pytest
from helpers import (
    PATIENCE,
    cli,
    fates_add_up,
    index_of,
    inline,
    linear,
    logged_past,
    wait_gone,
    wait_until,
    write,
)

import filterbed
from filterbed.coordinator.monitor import Interrupted, Monitor
from filterbed.engines.execute import execute
from filterbed.reporting import findings
from filterbed.results.recorder import Recorder
from filterbed.scenario.prepare import RunOptions, prepare

SCENARIO = linear(period="20ms", network={"topology": "full", "loss": 0.2, "delay": {"kind": "uniform", "high": 2}})


def start_run(start):
    launcher = start("run", write("s.json", SCENARIO), "--clock=realtime", "--steps=100000", "--out=out", "--json")
    return launcher, logged_past("out", 0)


def wait_for_state(node, live):
    def holds():
        metrics = filterbed.load("out").table("metrics").to_pandas()
        return metrics[metrics.node == node].live.iloc[-1] == live

    wait_until(holds, f"node {node} to be {'up' if live else 'down'}")


def finish(launcher):
    descendants = launcher.children(recursive=True)
    launcher.send_signal(signal.SIGINT)
    summary = json.loads(launcher.communicate(timeout=PATIENCE)[0])
    assert launcher.returncode == 130
    wait_gone(descendants)
    assert fates_add_up(summary)
    result = filterbed.load("out")
    np.testing.assert_allclose(filterbed.replay(result).estimates, result.estimates, rtol=0, atol=1e-9)
    return result


def test_the_same_packets_are_lost_as_on_the_virtual_clock_and_none_comes_early():
    network = {"duplicate": 0.2, "corrupt": 0.1}
    real = filterbed.run(SCENARIO, clock="realtime", steps=100, network=network)
    virtual = inline(SCENARIO, steps=100, network=network)
    np.testing.assert_array_equal(real.truth, virtual.truth)
    ours, theirs = (
        each.packets.to_pandas().query("fate != 'duplicate'").set_index(["step", "sender", "receiver"])
        for each in (real, virtual)
    )
    assert ours.index.is_unique and {"delivered", "lost", "corrupted"} <= set(ours.fate)
    theirs = theirs.loc[ours.index]
    assert ((ours.fate == "lost") == (theirs.fate == "lost")).all()
    assert (theirs.fate[ours.fate == "corrupted"] == "corrupted").all()
    assert (theirs.fate[ours.fate == "delivered"] == "delivered").all()
    assert not (ours.arrival_step < theirs.arrival_step).any()
    assert filterbed.replay(real).summary["fingerprint"] == real.summary["fingerprint"]


@pytest.mark.slow
def test_a_run_with_rounds_replays_through_a_crash_and_tampering():
    network = {"rounds": 3, "duplicate": 0.2, "delay": {"kind": "exponential", "mean": 0.2}}
    faults = [
        {"kind": "crash", "node": 2, "start": 10, "end": 15},
        {"kind": "tamper", "node": 1, "mode": "replay", "value": 2, "start": 20},
    ]
    real = filterbed.run(SCENARIO, clock="realtime", steps=80, filter="consensus", network=network, faults=faults)
    table = real.packets.to_pandas()
    assert fates_add_up(real.summary) and set(table["round"]) == {0, 1, 2}
    assert not table.query("fate != 'duplicate'").duplicated(["step", "round", "sender", "receiver"]).any()
    np.testing.assert_array_equal(filterbed.replay(real).estimates, real.estimates)


def test_a_node_that_is_killed_between_two_rounds_replays_too():
    write("mortal.py", """\
import os, time
import filterbed

class Mortal(filterbed.Filter):
    def step(self, k, y):
        x = self.x + y[0]
        for r in range(self.rounds):
            packets = yield {"x": x}
            x = (x + sum(packet["x"] for packet in packets)) / (1 + len(packets))
            if (self.name, k, r) == ("2", 5, 1) and not os.path.exists("replaying"):
                time.sleep(0.5)  # for its last frames to leave
                os._exit(1)
        return x, self.P
""")  # fmt: skip
    real = filterbed.run(
        linear(period="100ms", steps=15), clock="realtime", filter="mortal.py:Mortal", network={"rounds": 3}
    )
    assert np.isnan(real.estimates[0, 5:, 1]).all()
    write("replaying", "")
    np.testing.assert_array_equal(filterbed.replay(real).estimates, real.estimates)


def test_rounds_that_come_too_fast_for_a_node_give_a_warning():
    write("slow.py", """\
import time
import filterbed

class Slow(filterbed.Filter):
    def step(self, k, y):
        time.sleep(0.03 * (self.name == "1"))
        for _ in range(self.rounds):
            yield {"x": self.x}
        return self.x, self.P
""")  # fmt: skip
    result = filterbed.run(
        linear(period="50ms", steps=10), clock="realtime", filter="slow.py:Slow", network={"rounds": 4}
    )
    assert any("of the packets missed their round" in warning for warning in result.summary["warnings"])


def test_a_filter_that_takes_longer_than_a_step_overruns():
    write("slow.py", """\
import time
import filterbed

class Slow(filterbed.Filter):
    def update(self, k, y, packets):
        time.sleep(0.03 * (k % 10 == 0))
        return self.x, self.P
""")  # fmt: skip
    assert filterbed.run(SCENARIO, clock="realtime", filter="slow.py:Slow").summary["overruns"] >= 3 * 3


@pytest.mark.slow
def test_injections_act_from_their_logged_step_and_a_crash_replaces_the_process(start):
    launcher, index = start_run(start)
    assert "no node has that name" in cli("inject", "cut", 1, 9, "--run=out", code=2).stderr
    assert "nothing to heal" in cli("inject", "heal", "--run=out", code=2).stderr
    for words in (["cut", 1, 2], ["degrade", 2, 1, "loss=100%"], ["partition", "1,2", 3], ["crash", 3]):
        cli("inject", *words, "--run=out")
    wait_for_state("3", live=False)
    wait_gone([psutil.Process(pid) for pid in [index["pids"]["node 3"]] if psutil.pid_exists(pid)])
    cli("inject", "heal", "--coordinator", index["address"])
    wait_for_state("3", live=True)
    assert index_of("out")["pids"]["node 3"] != index["pids"]["node 3"]
    logged_past("out", index_of("out")["summary"]["steps"] + 30)

    result = finish(launcher)
    cut, degraded, partitioned, _, healed = (each["step"] for each in result.summary["injections"])
    table = result.packets.to_pandas()
    for link, since, fate in (("12", cut, "cut"), ("21", degraded, "lost"), ("13", partitioned, "cut")):
        ours = table[table.sender + table.receiver == link]
        assert ours[ours.step.between(since, healed - 1)].fate.mode()[0] == fate
        assert "cut" not in set(ours[ours.step < since].fate)
        assert "delivered" in set(ours[ours.step >= healed].fate)
    assert "delivered" in set(table.query("sender == '3' and step >= @healed").fate)
    assert [fault["end"] for fault in result.summary["faults"] if fault["kind"] != "outage"] == [healed] * 4


@pytest.mark.slow
def test_a_node_that_is_paused_or_killed_is_marked_down_and_rejoins(start):
    launcher, index = start_run(start)
    os.kill(index["pids"]["node 1"], signal.SIGSTOP)
    os.kill(index["pids"]["node 2"], signal.SIGKILL)
    for node in "12":
        wait_for_state(node, live=False)
    wait_for_state("3", live=True)
    os.kill(index["pids"]["node 1"], signal.SIGCONT)
    successor = start("node", 2, "--coordinator", index["address"])
    for node in "12":
        wait_for_state(node, live=True)

    cli("inject", "crash", 2, "--steps=100", "--run=out")  # started by hand, it has to replace itself
    # On a busy machine a node can stall, and so go down and up, before its crash has even begun.
    wait_until(lambda: filterbed.load("out").table("events")["kind"].to_pylist().count("restart") == 2, "the restart")
    wait_for_state("2", live=True)
    result = finish(launcher)
    assert successor.wait(PATIENCE) == 130
    assert [event["node"] for event in result.table("events").to_pylist() if event["kind"] == "restart"] == ["2", "2"]
    assert result.summary["packets"]["down"] > 0
    outages = [fault for fault in result.summary["faults"] if fault["kind"] == "outage"]
    for column, node in enumerate("12"):
        down = np.flatnonzero(np.isnan(result.estimates[0, :, column, 0]))
        assert result.summary["nodes"][node]["steps_down"] == len(down)
        assert any(outage["start"] == down[0] and node in outage["nodes"] for outage in outages)
    crashed = result.summary["injections"][0]["step"] + 99
    assert np.isnan(result.estimates[0, crashed, 1]).all()


def test_a_run_on_the_virtual_clock_takes_no_injection(start):
    coordinator = start("coordinator", "fading", "--listen=127.0.0.1:0")
    address = coordinator.stderr.readline().split()[2].rstrip(",")
    assert "real-time clock" in cli("inject", "heal", "--coordinator", address, code=2).stderr


@pytest.mark.slow
def test_a_paused_coordinator_loses_no_report_and_a_paused_plant_is_an_outage(start):
    launcher, index = start_run(start)
    launcher.send_signal(signal.SIGSTOP)
    time.sleep(12)  # longer than any silence that the coordinator reacts to
    launcher.send_signal(signal.SIGCONT)
    summary = logged_past("out", index["summary"]["steps"] + 650)["summary"]
    assert all(node["steps_down"] < 200 for node in summary["nodes"].values())  # a busy machine stalls them too

    os.kill(index["pids"]["plant"], signal.SIGSTOP)
    assert any("waiting for the plant" in line for line in launcher.stderr)
    os.kill(index["pids"]["plant"], signal.SIGCONT)
    logged_past("out", index_of("out")["summary"]["steps"] + 300)
    summary = finish(launcher).summary
    assert any(fault["fault"].endswith("without readings") for fault in summary["faults"])
    assert min(node["missed_readings"] for node in summary["nodes"].values()) > 20


@pytest.mark.slow
def test_a_coordinator_that_is_held_up_while_it_writes_does_not_blame_the_plant(monkeypatch):
    add_steps, pauses = Recorder.add_steps, [4]

    def add_steps_slowly(recorder, reported):
        add_steps(recorder, reported)
        time.sleep(pauses.pop() if pauses else 0)

    monkeypatch.setattr(Recorder, "add_steps", add_steps_slowly)
    shown, monitor = [], Monitor()
    monitor.diagnostic = shown.append
    execute(prepare(SCENARIO | {"steps": 250}, [], RunOptions(clock="realtime")), None, monitor)
    assert not pauses and not any("waiting for the plant" in each.text for each in shown)


@pytest.mark.slow
def test_a_silent_node_is_replaced_by_a_new_process_and_a_running_one_is_not(start):
    launcher, index = start_run(start)
    os.kill(index["pids"]["node 2"], signal.SIGSTOP)
    refused, replacement = (start("node", name, "--coordinator", index["address"]) for name in (1, 2))
    assert "the name is taken" in refused.communicate(timeout=PATIENCE)[1]
    wait_until(lambda: "restart" in filterbed.load("out").table("events")["kind"].to_pylist(), "node 2 to rejoin")
    silent = psutil.Process(index["pids"]["node 2"])
    silent.resume()
    wait_gone([silent])
    assert finish(launcher).summary["malformed_frames"] == 0
    assert replacement.wait(PATIENCE) == 130


@pytest.mark.slow
def test_a_hung_filter_is_an_outage_and_its_node_is_not_called_the_best():
    write("hang.py", """\
import time
import filterbed

class Hang(filterbed.Filter):
    def update(self, k, y, packets):
        time.sleep(1000 * (self.name == "2" and k == 5))
        return self.x + 100 * (self.name != "2"), self.P
""")  # fmt: skip
    result = filterbed.run(SCENARIO, clock="realtime", filter="hang.py:Hang")
    assert result.summary["nodes"]["2"]["steps_down"] >= 35
    found = " ".join(findings.run_findings(result))
    assert "node 2 for " in found and "During the outage “node 2 down”" in found and "2 does best" not in found


def test_the_live_table_drops_the_pid_of_a_process_that_is_no_longer_the_node(start):
    class Watching(Monitor):
        def __init__(self):
            self.seen = []

        def diagnostic(self, diagnostic):
            if command := re.search("`filterbed (.*)` brings it back", diagnostic.text):
                start(*shlex.split(command[1]))

        def status(self, status):
            if status["status"] != "running":
                return
            node = status["nodes"]["2"]
            if not self.seen:
                os.kill(node["pid"], signal.SIGKILL)
            self.seen.append((node["state"], node["pid"]))
            if node["state"] == "up" and ("down", None) in self.seen:
                raise Interrupted

    monitor = Watching()
    execute(prepare(SCENARIO | {"steps": 5000}, [], RunOptions(clock="realtime")), None, monitor)
    assert monitor.seen[0][1] and monitor.seen[-1] == ("up", None)
