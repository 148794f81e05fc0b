"""Nodes that estimate only some of the states, and the metrics that leave the others out."""

import numpy as np
import pytest
from helpers import inline, linear, refusal, write


def two_plants():
    """Side by side in one scenario. Node 2 lists its states in an order of its own."""
    return {
        "steps": 30,
        "plant": {"A": [[0.9, 0, 0], [0, 1, 0.1], [0, 0, 0.8]], "Q": {"diag": [1, 0.1, 0.2]}, "x0": [1, 2, 3], "P0": 1},
        "nodes": [{"states": "x1", "H": [1, 0, 0], "R": 1}, {"states": ["x3", "x2"], "H": [0, 1, 0], "R": 2}],
        "ignore": ["isolated_node"],
    }


@pytest.mark.parametrize("name", ["local", "intersection", "relay", "hybrid"])
def test_a_node_with_a_part_equals_one_with_all_states_there_and_is_scored_on_it(name):
    part = inline(two_plants(), filter=name, trials=3, central=True)
    whole = inline(two_plants(), filter=name, trials=3, **{"nodes.*.states": None})
    own = np.array([[True, False, False], [False, True, True]])
    np.testing.assert_allclose(part.estimates, np.where(own, whole.estimates, np.nan), atol=1e-12)
    own_block = own[:, :, None] & own[:, None]
    np.testing.assert_allclose(part.covariances, np.where(own_block, whole.covariances, np.nan), atol=1e-12)

    error = (part.estimates - part.truth[:, :, None])[:, :, 1, 1:]
    weighed = np.linalg.solve(part.covariances[:, :, 1, 1:, 1:], error[..., None])[..., 0]
    second = part.summary["nodes"]["2"]
    assert second["mse"] == pytest.approx((error**2).sum(axis=-1).mean())
    assert second["nees"] == pytest.approx((error * weighed).mean())
    for key in ("mse", "bound", "nees"):
        assert part.summary["central"][key] == pytest.approx(part.summary[key])
    assert part.summary["warnings"] == []


def test_score_chooses_the_states_of_error_bound_and_nees():
    result = inline(linear(score="x2"), trials=3)
    error, variance = (result.estimates - result.truth[:, :, None])[..., 1], result.covariances[..., 1, 1]
    expected = {"mse": (error**2).mean(), "bound": variance.mean(), "nees": (error**2 / variance).mean()}
    assert {key: result.summary[key] for key in expected} == pytest.approx(expected)

    summary = inline(two_plants(), filter="local", score="x2").summary
    assert summary["nodes"]["1"]["mse"] is None and summary["mse"] == summary["nodes"]["2"]["mse"]


def test_innovations_of_a_recording_are_in_each_nodes_own_states():
    readings = np.random.default_rng(0).normal(size=(30, 2))
    write("log.csv", "a,b\n" + "\n".join(f"{a},{b}" for a, b in readings))
    keys = {"filter": "local", "plant.recording": "log.csv", "nodes.0.columns": "a", "nodes.1.columns": "b"}
    part, whole = inline(two_plants(), **keys), inline(two_plants(), **keys, **{"nodes.*.states": None})
    for name in part.nodes:
        assert part.summary["nodes"][name]["innovations"] == pytest.approx(whole.summary["nodes"][name]["innovations"])


def test_what_a_built_in_filter_cannot_do_with_a_part_is_said():
    assert "fuses estimates of the same states" in refusal(two_plants(), network={"topology": "full"})
    warnings = inline(two_plants(), filter="local", **{"nodes.1.states": "x2", "nodes.0.H": [1, 1, 0]}).summary[
        "warnings"
    ]
    assert any("the reading of node 1 depends on states that the node does not estimate" in each for each in warnings)
    assert any("states driven by those that a node leaves out" in each for each in warnings)


@pytest.mark.slow
def test_the_robots_beat_dead_reckoning_and_stay_consistent():
    ranging = inline("robots", central=True).summary
    reckoning = inline("robots", filter="local").summary
    assert reckoning["bound"] == pytest.approx(np.mean([2 * (0.01 + 84.5 * q) for q in (1e-4, 0.01, 0.01, 0.01)]))
    assert ranging["central"]["mse"] < ranging["mse"] < reckoning["mse"] / 3
    assert ranging["nees"] < 1 and max(node["nees"] for node in ranging["nodes"].values()) < 1.3


def test_the_central_filter_is_scored_on_each_part_as_often_as_a_node_has_it():
    scenario = two_plants()
    scenario["nodes"].append({"states": "x1", "H": [0, 0, 0], "R": 1})  # learns nothing, and adds nothing
    summary = inline(scenario, filter="local", trials=3, central=True).summary
    first, second = (summary["nodes"][name]["mse"] for name in "12")
    assert summary["central"]["mse"] == pytest.approx((2 * first + second) / 3)
