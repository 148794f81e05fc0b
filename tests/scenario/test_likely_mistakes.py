"""Warnings about scenarios that are valid but probably not what the author meant."""

import numpy as np
import pytest
from helpers import inline, linear, refusal

INTERLEAVED = {"A": np.kron(np.eye(2), [[1, 1], [0, 1]]), "Q": 0.01, "x0": [0, 1, 50, 0], "P0": 0.1}


def range_scenario(**plant):
    nodes = [{"range_to": [3, 4], "R": 1e-12}]
    return {"steps": 5, "plant": INTERLEAVED | plant, "nodes": nodes, "ignore": ["unobservable", "overconfident"]}


@pytest.mark.parametrize("plant", [{}, {"A": np.eye(4), "states": ["x", "drift", "y", "bias"]}])
def test_a_range_over_states_that_are_not_a_position_warns(plant):
    (warning,) = inline(range_scenario(**plant), filter="local").summary["warnings"]
    assert "plant.position" in warning
    assert inline(range_scenario(A=np.kron([[1, 1], [0, 1]], np.eye(2)))).summary["warnings"] == []


def test_the_position_names_the_states_that_a_range_is_taken_over():
    result = inline(range_scenario(position=["x1", "x3"]))
    distances = np.hypot(result.truth[0, :, 0] - 3, result.truth[0, :, 2] - 4)
    np.testing.assert_allclose(result.readings["1"][0, :, 0], distances, atol=1e-4)
    np.testing.assert_allclose(result.estimates[0, :, 0, 2], result.truth[0, :, 2], atol=0.5)
    assert result.summary["warnings"] == []
    assert "names no state: 'x5'" in refusal(range_scenario(position=["x1", "x5"]))
    assert "but plant.position has 1" in refusal(range_scenario(position="x1"))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (
            {"network": {"delay": "5ms"}},
            "the delay of every link has no effect: it is shorter than the period of 10 ms",
        ),
        ({"network": {"delay": {"kind": "uniform", "high": "9ms"}}}, "the delay of every link has no effect"),
        ({"network.links": [{"from": 1, "to": 2, "delay": 0.5}]}, "the delay of some links has no effect"),
        ({"faults": [{"kind": "link", "delay": "5ms"}]}, "the delay of the fault “link any -> any degraded” has no"),
        ({"network": {"delay": {"kind": "exponential", "mean": "5ms"}}}, None),
        ({"network": {"delay": "9ms", "bandwidth": 1000}}, None),
    ],
)
def test_a_delay_that_rounds_to_zero_warns(keys, expected):
    result = inline(linear(period="10ms", steps=10), **keys)
    table = result.packets.to_pandas()
    assert (table.arrival_step > table.step).any() == (expected is None)
    assert [expected in warning for warning in result.summary["warnings"]] == [True] * (expected is not None)
