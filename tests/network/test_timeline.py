"""The timeline of faults, and what holds under any mix of them."""

import numpy as np
import pytest
from helpers import fates_add_up, inline, linear

import filterbed


def test_a_partition_cuts_exactly_the_links_between_groups_while_it_lasts():
    result = inline("partition", trials=40, network={"loss": 0})
    table = result.packets.to_pandas()
    across = (table.sender <= "2") != (table.receiver <= "2")
    assert (table.fate == "cut").equals(across & table.step.between(60, 119))
    (fault,) = result.summary["faults"]
    errors = result.table("metrics").to_pandas().groupby("step").mse.mean()
    assert fault["mse_during"] == pytest.approx(errors[60:120].mean())
    assert fault["mse_during"] > 2 * fault["mse_before"]
    recovered = np.flatnonzero(errors[120:] <= 1.25 * fault["mse_before"])[0]
    assert fault["steps_to_recover"] == recovered < 10


def test_a_link_is_cut_and_degraded_for_a_while():
    table = inline("link_faults", trials=30, record=30, network={"loss": 0}).packets.to_pandas()
    ours = (table.sender == "2") & (table.receiver == "3")
    assert (table.fate == "cut").equals(ours & table.step.between(40, 79))
    degraded = ours & table.step.between(120, 159)
    assert (table[degraded].fate == "lost").mean() == pytest.approx(0.6, abs=0.05)
    assert set((table.arrival_step - table.step)[degraded].dropna()) == {15}
    assert set((table.arrival_step - table.step)[~degraded].dropna()) == {0}


def test_a_crashed_node_is_silent_and_restarts_with_its_memory_lost():
    crash = {"kind": "crash", "node": 1, "start": 10, "end": 20}
    result = inline(linear(faults=[crash]), network={"delay": 2})
    assert np.flatnonzero(np.isnan(result.estimates[0, :, 0, 0])).tolist() == list(range(10, 20))
    table = result.packets.to_pandas()
    assert not table.query("sender == '1'").step.between(10, 19).any()
    assert set(table.query("fate == 'down'").step) == set(range(8, 18))
    assert [event["kind"] for event in result.table("events").to_pylist()] == ["down", "restart", "up"]

    unaware = {"kind": "sensor", "mode": "silent", "node": 1, "end": 20}
    restarted, never_told = (inline(linear(faults=[fault]), filter="local") for fault in (crash, unaware))
    np.testing.assert_allclose(restarted.estimates[0, 20:, 0], never_told.estimates[0, 20:, 0], atol=1e-12)


def test_sensor_faults_change_the_readings_as_described():
    faulty, healthy = (
        inline("sensor_faults", trials=60, record=60, filter="local", **keys) for keys in ({}, {"faults": []})
    )
    y, exact = faulty.readings["1"][..., 0], healthy.readings["1"][..., 0]
    assert (y[:, 30:50] == exact[:, 30:31]).all()
    np.testing.assert_allclose((y - exact)[:, 75:95], np.tile(0.05 * np.arange(1, 21), (60, 1)))
    assert np.isnan(y[:, 120:140]).all()
    outliers = (y - exact)[:, 160:180]
    assert np.mean(outliers != 0) == pytest.approx(0.2, abs=0.04)
    assert outliers[outliers != 0].std() == pytest.approx(5, rel=0.15)
    untouched = np.r_[:30, 50:75, 95:120, 140:160, 180:200]
    np.testing.assert_array_equal(y[:, untouched], exact[:, untouched])


def random_scenario(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 6))

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def link_faults():
        return {
            "loss": pick(None, rng.random(), {"kind": "gilbert_elliott", "p": rng.random() / 3, "r": rng.random()}),
            "delay": pick(None, 2, {"kind": "uniform", "high": 4}, {"kind": "pareto", "scale": 0.6, "shape": 1.2}),
            "duplicate": pick(None, 0.5),
            "corrupt": pick(None, 0.2),
            "bandwidth": pick(None, None, {"rate": int(rng.integers(60, 400)), "queue": 3}),
        }

    def span():
        start = int(rng.integers(30))
        return {"start": start, "end": start + int(rng.integers(1, 20))}

    adjacency = rng.random((count, count)) < 0.6
    adjacency[0, 1] = True
    faults = [
        {"kind": "crash", "node": int(rng.integers(count)) + 1, **span()},
        {"kind": "partition", "groups": [[int(rng.integers(count)) + 1]], **span()},
        {"kind": "link", "to": 1, **link_faults(), **span()},
    ]
    A = rng.normal(size=(2, 2))
    schedules = (None, "round_robin", {"kind": "random", "probability": 0.4}, {"kind": "event", "threshold": 0.7})
    return {
        "steps": 40,
        "seed": seed,
        "plant": {"A": A / np.abs(np.linalg.eigvals(A)).max(), "Q": 0.2, "x0": [1, 0], "P0": 1},
        "nodes": [{"H": rng.normal(size=(1, 2)), "R": 0.1 + rng.random()} for _ in range(count)],
        "network": {"adjacency": adjacency * 1, "schedule": pick(*schedules), **link_faults()},
        "faults": [fault for fault in faults if rng.random() < 0.6],
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_network_faults(seed):
    scenario, name = random_scenario(seed), ["intersection", "relay"][seed % 2]
    in_processes, in_memory = (
        filterbed.run(scenario, engine=e, filter=name, trials=3) for e in ("processes", "inline")
    )
    assert in_processes.summary["fingerprint"] == in_memory.summary["fingerprint"]
    assert in_processes.packets.equals(in_memory.packets)
    assert len(in_processes.packets) == in_processes.summary["packets"]["sent"]
    for name in ("intersection", "relay"):
        summary = inline(scenario, filter=name, trials=300, record=0).summary
        assert fates_add_up(summary)
        assert max(node["nees"] for node in summary["nodes"].values()) < 1.15
