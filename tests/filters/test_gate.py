"""The outlier gate: its false-positive rate, what it gains, and that every engine counts alike."""

import numpy as np
import pytest
from helpers import codes, inline, linear, refusal, write

import filterbed
from filterbed.filters.local import Local


@pytest.mark.parametrize("name", ["local", "relay"])
def test_valid_readings_are_rejected_at_the_stated_rate(name):
    result = inline(linear(), filter={"kind": name, "gate": 0.99}, trials=1000, **{"nodes.2.every": 2})
    gates = [node["gate"] for node in result.summary["nodes"].values()]
    assert [gate["tested"] for gate in gates] == [40_000, 40_000, 20_000]
    assert [gate["rejected"] / gate["tested"] for gate in gates] == pytest.approx([0.01] * 3, abs=0.003)


def test_a_rejected_reading_is_a_missing_one():
    def fault(**keys):
        return [{"kind": "sensor", "node": 3, "start": 10, "end": 14} | keys]

    gated = inline(linear(faults=fault(mode="stuck", value=[0, 99])), filter={"kind": "intersection", "gate": 1 - 1e-9})
    np.testing.assert_allclose(gated.estimates, inline(linear(faults=fault(mode="silent"))).estimates, atol=1e-12)
    assert gated.summary["gate"] == {"tested": 120, "rejected": 4}


def test_it_keeps_the_outliers_of_sensor_faults_out():
    outliers = [{"kind": "sensor", "node": 1, "mode": "outliers", "size": 5, "probability": 0.2}]
    keys = {"faults": outliers, "steps": 35, "trials": 60, "central": True}
    plain, gated = (
        inline("sensor_faults", filter={"kind": "intersection", "gate": gate}, **keys) for gate in (None, 0.999)
    )
    assert gated.summary["mse"] < plain.summary["mse"] / 1.5
    assert gated.summary["central"]["mse"] < plain.summary["central"]["mse"] / 1.5
    assert gated.summary["nodes"]["1"]["gate"]["rejected"] > 0.9 * gated.summary["gate"]["rejected"]
    assert "gate" not in plain.summary


def test_processes_and_a_replay_count_alike():
    crash = [{"kind": "crash", "node": 2, "start": 5, "end": 15}]
    result = filterbed.run(linear(faults=crash, steps=20, trials=3, filter={"kind": "relay", "gate": 0.9}))
    assert result.summary["nodes"]["2"]["gate"]["tested"] == 3 * 10
    assert filterbed.replay(result).summary["nodes"] == result.summary["nodes"]


def test_a_gate_that_rejects_most_readings_gets_a_warning():
    result = inline(
        linear(),
        filter={"kind": "local", "gate": 0.99},
        plant={"A": 1, "Q": 1e-6},
        **{"nodes.1.x0": [0, 50], "nodes.1.P0": 0.1},
    )
    assert any("the gate of node 2 rejected most readings" in warning for warning in result.summary["warnings"])
    assert "must be below 1" in refusal(linear(), filter={"kind": "local", "gate": 3})


def jumping(nodes, height, **changes):
    """A constant, which jumps at step 55 of 100. The filters' model has hardly any process noise."""
    values = np.random.default_rng(0).normal(0, 0.1, 100) + height * (np.arange(100) >= 55)
    write("log.csv", "v\n" + "\n".join(map(str, values)))
    return {
        "plant": {"A": 1, "Q": 1e-4, "x0": 0, "P0": 1, "recording": "log.csv"},
        "sensor": {"H": 1, "R": 0.01, "columns": "v"},
        "nodes": nodes,
        "filter": {"kind": "local", "gate": 0.999},
    } | changes


def lock_outs(result):
    return [each["text"] for each in result.summary["diagnostics"] if each["code"] == "gate_locked_out"]


def test_a_gate_that_shuts_late_gets_a_warning():
    (text,) = lock_outs(inline(jumping(1, 10)))
    assert "node 1 rejected every reading from step 55 on" in text
    assert lock_outs(inline(jumping(1, 10), **{"sensor.every": 3}))[0].count("from step 57 on")
    assert not lock_outs(inline(jumping(1, 10), steps=60))  # too few to tell from outliers
    assert not lock_outs(inline(jumping(1, 10, faults=[{"kind": "crash", "node": 1, "start": 80, "end": 95}])))


def test_many_nodes_that_are_locked_out_give_one_warning():
    assert len(lock_outs(inline(jumping(5, 10), steps=70))) == 1


def test_a_lock_out_in_a_few_trials_is_found():
    """A wild first reading passes the gate under a vague prior. Nothing else does after that."""
    outlier = {"kind": "sensor", "node": 1, "mode": "outliers", "size": 100, "probability": 0.02, "end": 1}
    scenario = {"steps": 20, "trials": 200, "plant": {"A": 1, "Q": 0, "x0": 0, "P0": 1e6}, "nodes": [{"H": 1, "R": 1}]}
    result = inline(scenario, faults=[outlier], filter={"kind": "local", "gate": 0.999}, record=200)
    lost = np.count_nonzero(np.abs(result.estimates[:, -1, 0] - result.truth[:, -1]) > 10)
    assert 0 < lost < 10 and f"in {lost} of 200" in lock_outs(result)[0]
    assert "gate_rejects_most" not in codes(result.summary)


def test_a_gate_is_not_blamed_for_chance_or_for_a_stuck_sensor():
    walk = {"steps": 100, "plant": {"A": 1, "Q": 1, "x0": 0, "P0": 1}, "nodes": [{"H": 1, "R": 0.01}]}
    walk["filter"] = {"kind": "local", "gate": 0.99}
    assert not lock_outs(inline(walk, trials=4000, record=0))  # about two of them end with 10 rejections or more
    stuck = {"kind": "sensor", "node": 1, "mode": "stuck", "value": 1000, "start": 60}
    assert not lock_outs(inline(walk, faults=[stuck]))


class OwnGate(Local):
    class Options(Local.Options):
        gate: float = 0.5


def test_a_users_own_option_of_that_name_is_left_to_them():
    assert (
        inline(linear(), filter=OwnGate).summary["fingerprint"]
        == inline(linear(), filter="local").summary["fingerprint"]
    )
