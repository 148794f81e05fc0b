"""Parameters, and the errors and warnings for a model that is written as expressions."""

import numpy as np
import pytest
from helpers import cli, inline, linear, pendulum, refusal, write

import filterbed
from filterbed.scenario.prepare import RunOptions, prepare

RADAR = """\
steps: 20
parameters:
  T: 0.1
  sigma: 2*T
plant:
  states: [x, y, speed]
  position: [x, y]
  f:
    - x + T*speed
    - y
    - speed
  Q: 0.01
  x0: [0, 5, 1]
  P0: 1
nodes:
  - {position: [9, 0], h: [distance, bearing], R: sigma^2}
assume:
  plant.Q: 0.02
"""


def warning_text(scenario):
    return " ".join(each.text for each in prepare(scenario, [], RunOptions()).diagnostics)


@pytest.mark.parametrize(
    ("right", "wrong", "expected"),
    [
        ("T*speed", "T*sped", "8: plant.f uses 'sped', which is neither a state nor a parameter; did you mean 'speed'"),
        ("T*speed", "T*speed*t", "8: plant.f uses the unknown name 't'; the step is k"),
        ("T*speed", "T*distance", "8: plant.f uses 'distance', which is neither a state"),
        ("  T: 0.1", "  T: 0.1\n  speed: 3", "4: parameters.speed is also a state"),
        ("  T: 0.1", "  T: 0.1\n  distance: 3", "4: parameters.distance is also a geometry variable"),
        ("  T: 0.1", "  T: 0.1\n  k: 3", "4: parameters.k has a meaning in expressions already"),
        ("T: 0.1", "T: sigma", "3: parameters.T depends on itself: T uses sigma uses T"),
        ("T: 0.1", "T: 0.1*k", "3: parameters.T must be a constant"),
        (
            "R: sigma^2",
            "R: sigmma^2",
            "16: nodes[0].R uses 'sigmma', which is neither a state nor a parameter; did you",
        ),
        ("R: sigma^2", "R: 1, parameters: {y: 1}", "16: nodes[0].parameters.y is also a state"),
        ("R: sigma^2", "R: 1, angles: 2", "16: nodes[0].angles has 2, but the sensor reads 2 components"),
        ("R: sigma^2", "R: 1, states: [x, z]", "16: nodes[0].states names no state: 'z'"),
        ("R: sigma^2", "R: 1, sees: dz > 0", "16: nodes[0].sees uses dz, but the node's position has only 2"),
        ("R: sigma^2", "R: 1, detection: 0.9", "16: nodes[0].detection is a gain on the reading"),
        ("R: sigma^2", "R: 1, H: 1", "16: nodes[0] has both H and h"),
        (
            "position: [9, 0], h: [distance, bearing]",
            "h: distance",
            "16: nodes[0].h uses distance, which needs the node's",
        ),
        ("[9, 0], h: [distance, bearing]", "[9, 0, 1], h: dx", "16: nodes[0].h uses dx, but the node's position has 3"),
        ("[9, 0]", "{kind: random}", "16: nodes[0].position must be a list of coordinates"),
        ("  Q: 0.01", "  Q: x^2", "12: plant.Q uses the unknown name 'x'"),
        ("  Q: 0.01", "  Q: 0.01\n  A: 1", "5: plant has both A and f"),
        ("  Q: 0.01", "  Q: 0.01\n  angles: w", "13: plant.angles names no state: 'w'"),
        ("steps: 20", "steps: 20\nscore: [x, yy]", "2: score names no state: 'yy'; did you mean 'y'?"),
        ("plant.Q: 0.02", "plant.Q: -1", "18: plant.Q is not positive semidefinite"),
        ("plant.Q: 0.02", "steps: 5", "18: assume.steps is not part of the filters' model"),
        ("plant.Q: 0.02", "nodes.3.R: 5", "18: assume.nodes.3.R has no index 3"),
        ("plant.Q: 0.02", "nodes.0.h: dx", "17: assume changes the number of components in a reading"),
    ],
)
def test_one_mistake_gives_one_line(right, wrong, expected):
    assert right in RADAR
    (line,) = refusal(write("s.yaml", RADAR.replace(right, wrong, 1))).splitlines()
    assert line.startswith(f"s.yaml:{expected}")


def test_parameters_stand_for_their_numbers_in_every_kind_of_key():
    def scenario(n, T, p, late, r, own_r):
        return {
            "steps": f"10*{n}",
            "period": f"{T} s",
            "plant": {"A": f"[1 {T}; 0 1]", "Q": {"diag": [f"{T}^3", T]}, "x0": [0, n], "P0": 1},
            "sensor": {"H": [1, 0], "R": r, "detection": f"1 - {p}"},
            "nodes": [own_r, {}, {}],
            "network": {"topology": "ring", "loss": p, "delay": {"kind": "uniform", "high": late}},
            "faults": [{"kind": "crash", "node": 1, "start": n, "end": f"2*{n}"}],
            "filter": {"kind": "relay", "window": n},
        }

    written_out = inline(scenario(3, 0.5, 0.25, 2, 1, {"R": 4}))
    parameters = {"p": "T/2", "T": 0.5, "n": 3, "lambda": 2, "σ": 1}
    named = filterbed.run(
        scenario("n", "T", "p", "lambda", "σ^2", {"parameters": {"σ": 2}}) | {"parameters": parameters}
    )
    assert named.summary["fingerprint"] == written_out.summary["fingerprint"]
    again = inline(named.folder / "scenario.yaml", parameters={"n": 4}, steps=40)
    assert again.summary["fingerprint"] == inline(scenario(4, 0.5, 0.25, 2, 1, {"R": 4})).summary["fingerprint"]


def test_a_sweep_varies_a_parameter_and_warns_of_an_unused_one():
    study = filterbed.sweep(pendulum(steps=10), {"parameters.T": [0.1, 0.2]}, jobs=1, parameters={"gg": 1})
    expected = [inline(pendulum(steps=10), parameters={"T": T}).summary["mse"] for T in (0.1, 0.2)]
    assert study.table["mse"].to_pylist() == expected and expected[0] != expected[1]
    assert any("parameters.gg has no effect" in warning for warning in study.summary["warnings"])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"plant.f": ["theta", "sqrt(7 - k)*sin(omega)"]}, r"plant\.f, in 'sqrt.*gave NaN at step 8, where theta = "),
        ({"nodes.0.h": "log(3.5 - k) + theta"}, r"nodes\[0\]\.h, in 'log.*gave NaN at step 4"),
        ({"nodes.0.R": "theta^2 + 5 - 9*k"}, r"nodes\[0\]\.R is not symmetric and positive semidefinite at step 1"),
        (
            {"assume": {"plant.f": ["theta", "omega^2/(k - 2)"]}},
            r"node 1: intersection could not use the model.* step 2",
        ),
    ],
)
def test_a_model_without_a_value_is_named_with_its_key_and_step(keys, expected):
    with pytest.raises(filterbed.RunError, match=expected):
        inline(pendulum(), **keys)


def test_check_follows_the_nominal_path():
    def flying_past(y, nodes):
        plant = {"states": ["x", "y"], "A": 1, "input": [1, 0], "Q": 0.01, "x0": [0, y], "P0": 1}
        return {"steps": 100, "plant": plant, "sensor": {"R": 1, "position": [80, 0]}, "nodes": nodes}

    assert "unobservable" not in warning_text(flying_past(3, [{"h": "distance"}]))
    head_on = warning_text(flying_past(0, [{"h": "distance"}]))
    assert "see 1 of its 2 dimensions; it is observable near that path" in head_on
    assert "unobservable" not in warning_text(flying_past(3, [{"H": 1, "sees": "distance < 5"}]))
    assert "see 0 of its 2" in warning_text(flying_past(30, [{"H": 1, "sees": "distance < 5"}]))
    assert "see 1 of its 2" in warning_text(flying_past(3, [{"h": lambda k, x: np.exp(np.sin(x[0] + 2 * x[1]))}]))
    assert "gave NaN at step 51" in cli("check", write("s.json", flying_past(3, [{"h": "sqrt(50.5 - x)"}]))).stdout


def test_an_angle_that_does_not_wrap_warns():
    def warnings(**node):
        scenario = linear(nodes=[{"position": [9, 0], "R": 1} | node], ignore="unobservable")
        return [each.text for each in prepare(scenario, [], RunOptions()).diagnostics]

    assert "add `angles: 1`" in warnings(h=["distance", "bearing - 0.3"])[0]
    assert "add `angles: 0`" in warnings(h="atan2(x2, x1)")[0]
    assert warnings(h="atan2(x2, x1)", angles=0) == warnings(h="cos(bearing)") == warnings(h="bearing") == []
