"""The real-time clock. A busy machine makes packets and steps late, so these tests assert order and not time."""

import json
import os
import signal

import numpy as np
import psutil
from helpers import PATIENCE, cli, fates_add_up, index_of, inline, linear, logged_past, wait_gone, wait_until, write

import filterbed

SCENARIO = linear(period="20ms", network={"topology": "full", "loss": 0.2, "delay": {"kind": "uniform", "high": 2}})


def under_way(start):
    launcher = start("run", write("s.json", SCENARIO), "--clock=realtime", "--steps=100000", "--out=out", "--json")
    return launcher, logged_past("out", 0)


def wait_for_state(node, live):
    def holds():
        metrics = filterbed.load("out").table("metrics").to_pandas()
        return metrics[metrics.node == node].live.iloc[-1] == live

    wait_until(holds, f"node {node} to be {'up' if live else 'down'}")


def finish(launcher):
    family = launcher.children(recursive=True)
    launcher.send_signal(signal.SIGINT)
    summary = json.loads(launcher.communicate(timeout=PATIENCE)[0])
    assert launcher.returncode == 130
    wait_gone(family)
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


def test_injections_act_from_their_logged_step_and_a_crash_replaces_the_process(start):
    launcher, index = under_way(start)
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
    cut, degraded, parted, _, healed = (each["step"] for each in result.summary["injections"])
    table = result.packets.to_pandas()
    for link, since, fate in (("12", cut, "cut"), ("21", degraded, "lost"), ("13", parted, "cut")):
        ours = table[table.sender + table.receiver == link]
        assert ours[ours.step.between(since, healed - 1)].fate.mode()[0] == fate
        assert "cut" not in set(ours[ours.step < since].fate)
        assert "delivered" in set(ours[ours.step >= healed].fate)
    assert "delivered" in set(table.query("sender == '3' and step >= @healed").fate)
    assert [fault["end"] for fault in result.summary["faults"]] == [healed] * 4


def test_a_node_that_is_paused_or_killed_is_marked_down_and_rejoins(start):
    launcher, index = under_way(start)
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
    crashed = result.summary["injections"][0]["step"] + 99
    assert np.isnan(result.estimates[0, crashed, 1]).all()


def test_a_run_on_the_virtual_clock_takes_no_injection(start):
    head = start("coordinator", "fading", "--listen=127.0.0.1:0")
    address = head.stderr.readline().split()[2].rstrip(",")
    assert "real-time clock" in cli("inject", "heal", "--coordinator", address, code=2).stderr
