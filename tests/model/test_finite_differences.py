"""Numerical derivatives of the user's Python against exact ones, and functions that have none."""

import math

import numpy as np
import pytest
from helpers import cli, codes, inline, write

import filterbed
from filterbed.model.model import Model
from filterbed.scenario.prepare import RunOptions, prepare


def single(x):
    return np.asarray(x, np.float32)


def scenario(f, x0=0, P0=1, Q=1e-3, **changes):
    plant = {"states": ["a", "b"], "f": f, "x0": x0, "P0": P0, "Q": Q}
    return {"steps": 8, "plant": plant, "nodes": [{"H": 1, "R": 0.25}], "filter": "local"} | changes


# A function of each state alone, its derivative, the scenario's sizes, and the tolerance.
FUNCTIONS = {
    "a large offset": (lambda x: 2.2e7 + np.sin(x), np.cos, {"P0": 4, "Q": 1e-16}, 1e-4),
    "cancellation": (lambda x: 0.3 * (2.2e7 + x - 2.2e7), lambda x: 0.3, {"Q": 1e-16}, 1e-5),
    "32 bits": (lambda x: np.sin(single(x)), np.cos, {"x0": [500, 1]}, 3e-3),
    "32 bits, far out": (single, lambda x: 1, {"x0": [5e6, 1]}, 1e-3),
    "32 bits inside": (lambda x: x + 0.1 * np.tanh(single(x)), lambda x: 1 + 0.1 / np.cosh(x) ** 2, {"Q": 1e-10}, 1e-3),
    "six decimals": (lambda x: np.sin(x).round(6), np.cos, {"Q": 1e-8}, 3e-3),
    "tiny units": (lambda x: np.sin(1e9 * x) / 1e9, lambda x: np.cos(1e9 * x), {"P0": 1e-18, "Q": 1e-20}, 1e-7),
    "saturation": (lambda x: x.clip(-1, 1), lambda x: abs(x) < 1, {"x0": [1, 0]}, 1e-9),
    "jumps": (np.floor, lambda x: 0, {}, 0),
    "raises nearby": (
        lambda x: 1e7 + np.vectorize(math.log)(x),
        lambda x: 1 / x,
        {"x0": [0.01, 0.02], "P0": 1e-6, "Q": 1e-16},
        1e-2,
    ),
}


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_jacobian_is_right_and_the_same_for_a_trial_alone(name, batched):
    function, derivative, sizes, tolerance = FUNCTIONS[name]

    def f(k, x):
        return function(x)

    f.batched = batched
    plant = Model(prepare(scenario(f, **sizes), [], RunOptions(engine="inline")).plan).plant
    x = plant.x0 + np.random.default_rng(0).normal(size=(10, 2)) * np.sqrt(plant.P0.diagonal())
    jacobian = plant.linearise(0, x).jacobian
    np.testing.assert_allclose(jacobian, [np.eye(2) * derivative(each) for each in x], rtol=0, atol=tolerance)
    np.testing.assert_array_equal(jacobian[:3], [plant.linearise(0, each).jacobian for each in x[:3]])


def test_a_small_bias_beside_a_large_range_is_estimated_as_by_the_expression():
    plant = {"states": ["b"], "A": 1, "Q": 1e-16, "x0": 0, "P0": 4}
    python, expression = (
        inline({"steps": 8, "plant": plant, "nodes": [{"h": h, "R": 0.01}]}, filter="local")
        for h in (lambda k, x: 2.2e7 + x[0], "2.2e7 + b")
    )
    np.testing.assert_allclose(python.covariances, expression.covariances, rtol=1e-5)
    assert "unobservable" not in codes(python.summary)


SINGLE = """
import numpy as np

def f(k, x):
    a, b = x.astype(np.float32)
    return np.array([a + 0.1 * b, b - 0.01 * np.sin(b)], np.float32)

def right(k, x): return f(k, x)
def wrong(k, x): return f(k, x)

right.jacobian = lambda k, x: [[1, 0.1], [0, 1 - 0.01 * np.cos(x[1])]]
wrong.jacobian = lambda k, x: [[1, 0.2], [0, 1 - 0.01 * np.cos(x[1])]]
"""


def drifting(f):
    write("model.py", SINGLE)
    return scenario(f, x0=[5000, 1], nodes=[{"H": [1, 0], "R": 0.25}], trials=3)


def test_a_plant_in_32_bits_is_blamed_only_for_a_jacobian_that_is_wrong():
    numerical, right, wrong = (inline(drifting(f"model.py:{name}")) for name in ("f", "right", "wrong"))
    np.testing.assert_allclose(numerical.covariances, right.covariances, rtol=0.01, atol=1e-4)
    assert not {"unobservable", "wrong_jacobian", "not_deterministic"} & {
        *codes(numerical.summary),
        *codes(right.summary),
    }
    assert "wrong_jacobian" in codes(wrong.summary)


@pytest.mark.slow
def test_the_engines_choose_the_same_steps():
    assert (
        filterbed.run(drifting("model.py:f")).summary["fingerprint"]
        == (inline(drifting("model.py:f")).summary["fingerprint"])
    )


NOISY = """
import numpy as np

own = np.random.default_rng(0)

def clean(k, x): return 0.9 * x
def noisy(k, x): return 0.9 * x + own.normal(0, 0.01, 2)
def late(k, x): return noisy(k, x) if k > 4 else clean(k, x)
def with_jacobian(k, x): return noisy(k, x)
def seeded(k, x, rng): return 0.9 * x + rng.normal(0, 0.01, 2)
def unseeded(k, x, rng): return noisy(k, x)

with_jacobian.jacobian = lambda k, x: 0.9 * np.eye(2)
"""


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"plant.f": "model.py:noisy"}, "plant.f"),
        ({"plant.f": "model.py:with_jacobian"}, "plant.f"),
        ({"assume": {"plant.f": "model.py:noisy"}}, "plant.f"),
        ({"nodes": [{"h": "model.py:late", "R": 1, "sees": "k > 2"}] * 2}, "nodes[0].h"),
        ({"plant.truth": "model.py:unseeded"}, "plant.truth"),
        ({"plant.truth": "model.py:seeded", "nodes.0.read": "model.py:unseeded"}, "nodes[0].read"),
        ({"plant.truth": "model.py:seeded", "nodes.0.read": "model.py:seeded"}, None),
    ],
)
def test_a_function_that_differs_from_call_to_call_is_named_and_nothing_else_is_blamed(changes, key):
    write("model.py", NOISY)
    summary = inline(scenario("model.py:clean"), **changes).summary
    found = [each for each in summary["diagnostics"] if each["code"] == "not_deterministic"]
    assert [each["key"] for each in found] == ([key] if key else [])
    assert not {"unobservable", "wrong_jacobian"} & set(codes(summary))


@pytest.mark.slow
def test_check_names_it_too():
    write("model.py", NOISY)
    output = " ".join(cli("check", write("s.json", scenario("model.py:noisy"))).stdout.split())
    assert "plant.f (model.py:noisy) differs from call to call" in output
