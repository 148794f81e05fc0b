"""Warnings about angles: those in degrees, and those that are not listed."""

import numpy as np
import pytest

from filterbed.scenario.prepare import RunOptions, prepare

K = np.arange(200)
NOISE = np.random.default_rng(0).normal(size=200)


def warnings(scenario, code="angle_unit"):
    found = prepare(scenario, [], RunOptions(engine="inline")).diagnostics
    return [each.text for each in found if str(each.code) == code]


def logged(values, where):
    plant = {"states": ["heading"], "angles": "heading", "A": 1, "Q": 0.01, "x0": 0, "P0": 1}
    node = {"H": 1, "R": 0.01, "angles": 0}
    np.savetxt("log.csv", values, header="heading" if where == "truth" else "compass", comments="")
    if where == "truth":
        return {"plant": plant | {"truth": "log.csv"}, "nodes": [node]}
    return {"plant": plant | {"recording": "log.csv"}, "nodes": [node | {"columns": "compass"}]}


@pytest.mark.parametrize("where", ["truth", "reading"])
@pytest.mark.parametrize(
    "values",
    [(340 + K) % 360, (350 + 0.2 * K) % 360 - 180, 90 + 3 * NOISE, 2 * NOISE % 360, (359.5 + 0.01 * K) % 360],
    ids=["0 to 360", "±180", "still", "north", "creeping past north"],
)
def test_a_log_in_degrees_is_pointed_out(values, where):
    (text,) = warnings(logged(values, where))
    assert text.startswith("the state heading" if where == "truth" else "component 0 of node 1")


@pytest.mark.parametrize(
    "values",
    [
        0.3 * K % (2 * np.pi) + 0.3 * NOISE,
        0.1 * NOISE % (2 * np.pi),
        1.8 * K + 0.3 * NOISE,
        100 - 0.01 * K + 0.1 * NOISE,
        30 * np.sin(K / 20) + 0.5 * NOISE,
        5.0 * K,
        np.where(K == 50, -9999, 20 + 0.1 * K),
    ],
    ids=["0 to 2π", "at the wrap", "unwrapped", "an excerpt", "to and fro", "a rotor", "a code for none"],
)
def test_a_log_in_radians_is_not(values):
    assert warnings(logged(values, "reading")) == []


def robot(angle="th", x0=0.5, **node):
    plant = {"states": ["x", "y", "th"], "position": ["x", "y"], "angles": "th", "Q": 0.01, "P0": 1}
    return {
        "steps": 3,
        "plant": plant | {"f": [f"x + cos({angle})", f"y + sin({angle})", "th"], "x0": [0, 0, x0]},
        "sensor": {"position": [9, 1], "h": ["distance", "bearing - th"], "angles": 1, "R": 0.01} | node,
        "nodes": 3,
    }


@pytest.mark.parametrize(
    ("scenario", "sign"),
    [
        (robot(angle="th*pi/180"), "plant.f repeats itself when it grows by 360"),
        (robot(h=lambda k, x: np.sin(np.radians(x[2])), angles=None), "nodes[0].h repeats itself"),
        (robot(x0=90), "its x0 is 90"),
        (robot(h=["distance", "(bearing - th)/pi*180"]), "an angle times 180/π"),
        (robot(h=["distance", "57.3*atan2(y, x) % 360"]), "an angle times 180/π"),
        (robot(h=lambda k, x: [x[0], np.degrees(np.arctan2(x[1], x[0]) - x[2])]), "its h reaches"),
        (robot(R={"diag": [1, 25]}), "a standard deviation of 5"),
    ],
)
def test_a_model_in_degrees_is_pointed_out_once(scenario, sign):
    (text,) = warnings(scenario)
    assert sign in text


def test_a_model_in_radians_is_not():
    bearing, phase = robot(h=lambda k, x: [x[0], np.arctan2(x[1], x[0]) - x[2]]), robot(h=lambda k, x: [x[0], 9 * x[1]])
    for scenario in (robot(), robot(x0=100), robot(angle="th/2"), robot(R={"diag": [25, 1e12]}), bearing, phase):
        assert warnings(scenario) == []


def test_every_component_that_looks_like_an_angle_is_named():
    scenario = robot(h=["th", "distance", "bearing - th", "bearing"], angles=None)
    scenario["nodes"] = [{}, {}, {"h": ["x", "atan2(y, x)"]}]
    shared, own = warnings(scenario, "unwrapped_angle")
    assert "components 0, 2 of node 1, 2 look like angles" in shared and "`angles: [0, 2, 3]`" in shared
    assert "component 1 of node 3" in own and "add `angles: 1`" in own
