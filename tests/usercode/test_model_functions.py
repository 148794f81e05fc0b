"""The user's Python in a model: it equals the expressions, travels, follows edits, and its errors say where."""

import numpy as np
import pytest
from helpers import inline, pendulum, refusal, write

import filterbed

MODEL = """
import numpy as np
from constants import LENGTH

def swing(k, x, T, g):
    x[:] = x[0] + T * x[1], x[1] - T * g / LENGTH * np.sin(x[0])  # in place, which must do no harm
    return x

def reach(k, x, position, gain=1):
    return gain * np.sin(x[0]) - position[0]

def swing_all(k, x, T, g):
    return np.column_stack([x[:, 0] + T * x[:, 1], x[:, 1] - T * g * np.sin(x[:, 0])])

swing_all.batched = True
swing_all.jacobian = lambda k, x, T, g: [[[1, T], [-T * g * np.cos(theta), 1]] for theta in x[:, 0]]

def jostled(k, x, rng, T, g):
    return swing(k, x, T, g) + rng.normal(0, 0.01, 2)

def noisy(k, x, rng):
    return np.sin(x[0]) + rng.laplace(0, 0.1)
"""


def scenario(f, h, **changes):
    nodes = [{"position": 0}, {"position": 1, "parameters": {"gain": 2}}]
    result = pendulum(nodes=nodes, sensor={"h": h, "R": 0.01}, network={"topology": "full", "loss": 0.2}, trials=2)
    result["plant"]["f"] = f
    return result | {"steps": 35} | changes


@pytest.fixture(autouse=True)
def files(in_a_scratch_folder):
    write("mine/model.py", MODEL)
    write("mine/constants.py", "LENGTH = 1")


@pytest.mark.parametrize("name", ["swing", "swing_all"])
def test_python_equals_the_expressions(name):
    expected = inline(scenario(pendulum()["plant"]["f"], "sin(theta)"), **{"nodes.1.h": "gain*sin(theta) - 1"})
    result = inline(scenario(f"mine/model.py:{name}", "mine/model.py:reach"))
    np.testing.assert_allclose(result.truth, expected.truth, atol=1e-12)
    np.testing.assert_allclose(result.estimates, expected.estimates, atol=1e-7)
    assert result.summary["warnings"] == expected.summary["warnings"][-1:]


@pytest.mark.slow
def test_it_travels_to_processes_and_workers_and_an_edit_is_noticed():
    written = scenario("model.py:swing", "model.py:reach", assume={"plant.f": "model.py:swing_all"})
    written["plant"]["truth"] = "model.py:jostled"
    written["nodes"][0]["read"] = "model.py:noisy"
    path = write("mine/s.json", written).resolve()
    first = inline(path)
    assert filterbed.run(path).summary["fingerprint"] == first.summary["fingerprint"]
    assert filterbed.sweep(path, {"seed": 0}, jobs=1).table["mse"].to_pylist() == [first.summary["mse"]]
    assert inline(first.folder / "scenario.yaml").summary["fingerprint"] == first.summary["fingerprint"]

    write("mine/constants.py", "LENGTH = 2")
    second = inline(path)
    assert second.summary["mse"] != first.summary["mse"]
    assert filterbed.sweep(path, {"seed": 0}, jobs=1).table["mse"].to_pylist() == [second.summary["mse"]]
    assert any(
        "has changed since the original run: constants.py" in each
        for each in filterbed.replay(first).summary["warnings"]
    )


def test_a_function_that_no_process_can_import_runs_inline_alone():
    local = pendulum(nodes=[{"h": lambda k, x: np.sin(x[0]), "R": 0.01}])
    np.testing.assert_allclose(inline(local).estimates, inline(pendulum()).estimates, atol=1e-7)
    assert filterbed.compare(local, "relay").table["status"].to_pylist() == ["completed"] * 3
    with pytest.raises(filterbed.InputError, match="engine='inline' only"):
        filterbed.run(local, engine="processes")


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("def f(k, x): return [1, 2, 3]", "plant.f (bad.py:f) returned shape (3,) at step 0, not (2,)"),
        ("def f(k, x): pass", "plant.f (bad.py:f) returned None at step 0"),
        ("def f(k, x): return x[5]", 'bad.py", line 1, in f'),
        ("def f(x): return x", "takes (x); it is called as (k, x)"),
        ("def f(x, k): return x", "takes x first"),
        ("def f(k, x, mass): return x", "needs the argument 'mass'"),
        ("def ff(k, x): return x", "did you mean 'ff'?"),
        ("def f(k, x): return x\nf.jacobian = lambda k, x: x", "in its jacobian, returned shape (2,) at step 0"),
        ("def f(k, x) return x", "SyntaxError"),
    ],
)
def test_a_mistake_is_found_before_the_run(code, expected):
    write("bad.py", code)
    assert expected in refusal(pendulum(), plant={"f": "bad.py:f"})


@pytest.mark.parametrize(
    ("code", "engine", "expected"),
    [
        ("return x[: 1 + (k == 7)]", "processes", r"nodes\[0\]\.h \(bad\.py:h\) returned shape \(2,\) at step 7"),
        ("return [x[0]][k // 9]", "inline", r"raised at step 9, where theta = .*\n.*\n.*bad\.py\", line 1, in h"),
        ("return float('nan') if k == 3 else x[0]", "inline", r"\(bad\.py:h\), in entry 0, gave NaN at step 3"),
    ],
)
def test_a_later_failure_names_the_file_and_the_step(code, engine, expected):
    write("bad.py", f"def h(k, x): {code}")
    with pytest.raises(filterbed.RunError, match=expected):
        filterbed.run(pendulum(), engine=engine, **{"nodes.0.h": "bad.py:h"})


def test_a_wrong_jacobian_and_draws_that_ignore_the_seed_are_pointed_out():
    write(
        "bad.py",
        "import numpy as np\ndef h(k, x): return x[0]**2 + 0*np.random.rand()\nh.jacobian = lambda k, x: [x[0], 0]",
    )
    warnings = " ".join(inline(pendulum(), **{"nodes.0.h": "bad.py:h"}).summary["warnings"])
    assert "the jacobian of nodes[0].h looks wrong" in warnings and "global generator of np.random" in warnings
