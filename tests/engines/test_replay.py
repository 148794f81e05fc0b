"""Running a stored run again from its log, with the same filter or another."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, inline, linear, write

import filterbed
from filterbed.reporting import findings


def test_replay_needs_nothing_but_the_folder():
    trace = write("delays.csv", "delay\n0\n3\n1\n")
    original = inline("bad_radio", trials=3, steps=60, network={"delay": {"kind": "trace", "file": trace}}, out="out")
    trace.unlink()
    Path("out").rename("moved")
    summary = json.loads(cli("replay", "moved", "--json").stdout)
    assert summary["fingerprint"] == original.summary["fingerprint"]
    assert summary["packets"] == original.summary["packets"]
    assert summary["replay"]["largest_difference"] == 0


@pytest.mark.slow
def test_replay_tries_another_filter_on_the_very_same_history():
    crash = {"kind": "crash", "node": 2, "start": 25, "end": 40}
    original = inline("bad_radio", trials=3, steps=60, faults=[crash])
    other = filterbed.replay(original, filter="relay")
    assert other.packets.drop_columns("bytes").equals(original.packets.drop_columns("bytes"))
    np.testing.assert_array_equal(np.isnan(other.estimates), np.isnan(original.estimates))

    # With no queue the fates do not depend on the filter, so the replay must equal a run of its own.
    keys = {"trials": 3, "steps": 60, "faults": [crash], "network": {"bandwidth": None}}
    replayed = filterbed.replay(inline("bad_radio", **keys), filter="relay")
    np.testing.assert_allclose(replayed.estimates, inline("bad_radio", filter="relay", **keys).estimates, atol=1e-9)


SENDS_SOMETIMES = """\
import filterbed

class Mine(filterbed.Filter):
    class Options(filterbed.Options):
        above: float

    def step(self, k, y):
        x = self.x + y[0]
        for _ in range(self.rounds):
            packets = yield {"x": x} if y[0] > self.options.above else None
            x = (x + sum(packet["x"] for packet in packets)) / (1 + len(packets))
        return x / 2, self.P
"""


@pytest.mark.parametrize("schedule", [{"kind": "random", "probability": 0.4}, {"kind": "event", "threshold": 0.5}])
def test_the_log_decides_the_packets_that_it_has_and_the_links_decide_the_rest(schedule):
    def sends_above(threshold):
        return {"kind": f"{write('mine.py', SENDS_SOMETIMES)}:Mine", "above": threshold}

    network = {"loss": 0.2, "duplicate": 0.3, "corrupt": 0.1, "delay": {"kind": "exponential", "mean": 0.5}}
    network |= {"topology": "full", "rounds": 2, "schedule": schedule}
    scenario = linear(steps=20, trials=3, network=network, faults=[{"kind": "crash", "node": 2, "start": 5, "end": 9}])
    rarely, often = (inline(scenario, filter=sends_above(threshold)) for threshold in (0.5, -0.5))
    extra = sum(
        sign * run.packets["fate"].to_pandas().ne("duplicate").sum() for sign, run in ((1, often), (-1, rarely))
    )
    assert extra > 0
    for original, filter, expected, unlogged in [
        (rarely, None, rarely, 0),
        (rarely, sends_above(-0.5), often, extra),
        (often, sends_above(0.5), rarely, 0),
    ]:
        replayed = filterbed.replay(original, filter=filter)
        np.testing.assert_array_equal(replayed.estimates, expected.estimates)
        assert replayed.packets.equals(expected.packets)
        assert replayed.summary["numbers_sent"] == expected.summary["numbers_sent"]
        assert replayed.summary["replay"]["packets_not_in_the_log"] == unlogged


@pytest.mark.parametrize("first", ["intersection", "local"])
def test_fates_follow_the_logged_crash_and_not_the_planned_one(first):
    """The stored scenario is changed to what it is after an injection and a heal that each came a step late."""
    crash = {"kind": "crash", "node": 2, "start": 6, "end": 10}
    network = {"topology": "full", "rounds": 2, "delay": {"kind": "uniform", "high": 2}}
    scenario = linear(steps=16, trials=2, faults=[crash], network=network)
    inline(scenario, filter=first, out="out")
    stored = Path("out/scenario.yaml")
    early = stored.read_text().replace("start: 6", "start: 5").replace("end: 10", "end: 9")
    assert "start: 5" in early and "end: 9" in early
    stored.write_text(early)
    replayed, expected = filterbed.replay("out", filter="intersection"), inline(scenario)
    assert replayed.packets.equals(expected.packets) and expected.summary["packets"]["down"] > 0
    np.testing.assert_array_equal(replayed.estimates, expected.estimates)


def test_replay_warns_of_packets_that_are_not_in_the_log():
    other = filterbed.replay(inline("ring", filter="local"), filter="intersection")
    assert other.summary["fingerprint"] == inline("ring").summary["fingerprint"]
    assert "did not send 1,600" in other.summary["warnings"][0]


def test_another_filter_is_compared_with_the_original_on_the_same_trials():
    original = inline("crash", trials=30, record=4, steps=50, out="out")
    few = inline("crash", trials=4, steps=50).summary["mse"]
    assert few != pytest.approx(original.summary["mse"], rel=0.01)
    replay = filterbed.replay(original, filter="local").summary
    assert replay["replay"]["original"]["mse"] == pytest.approx(few)
    assert replay["replay"]["mse_difference"] == pytest.approx(replay["mse"] - few)
    assert (
        f"On the same 4 trials, the original's error with intersection was {few:.4g}"
        in findings.replay_findings(replay)[0]
    )


@pytest.mark.slow
def test_a_stored_scenario_is_exempt_from_the_file_size_limit():
    entry = "0." + "0" * 440 + "1*k"
    plant = {"A": [[entry] * 49] * 49, "Q": 1, "x0": 0, "P0": 1}
    original = inline({"steps": 2, "plant": plant, "nodes": [{"H": [1] * 49, "R": 1}]}, out="out")
    assert Path("out/scenario.yaml").stat().st_size > 1_000_000
    assert filterbed.replay(original).summary["fingerprint"] == original.summary["fingerprint"]
