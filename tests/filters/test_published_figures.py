"""The papers' examples against figures from a separate implementation, and the papers' own claims."""

import functools
import tempfile

import numpy as np
import pytest
from helpers import codes, inline

# Enough that the standard error of an MSE is about a third of its tolerance, or less.
TRIALS = {"fading": 600, "resolution": 1300, "correlated": 6000, "round_robin": 400, "delay": 4000}


@functools.cache
def summary(scenario, *overrides, trials=None):
    with tempfile.TemporaryDirectory() as folder:
        result = inline(scenario, trials=trials or TRIALS[scenario], record=0, out=folder, **dict(overrides))
        return result.summary


def assert_each_node_is_under_its_bound(found, diagnostics=()):
    assert all(node["mse"] < node["bound"] for node in found["nodes"].values())
    assert codes(found) == list(diagnostics)


@pytest.mark.slow
def test_fading_consensus_and_the_order_of_its_figure_6():
    optimised = summary("fading")
    assert optimised["bound"] == pytest.approx(0.64, rel=0.02)
    variants = [("filter.fixed", 1.8), ("network.links", None), ("filter.fixed", 6)]
    errors = [optimised["mse"], *(summary("fading", variant)["mse"] for variant in variants)]
    assert errors == pytest.approx([0.468, 0.504, 0.522, 0.586], rel=0.03)
    assert errors == sorted(errors)


def test_fading_consensus_stays_under_its_bound():
    found = summary("fading", trials=100)
    assert_each_node_is_under_its_bound(found)
    assert found["mse"] == pytest.approx(0.468, rel=0.06)


def test_intersection_on_the_fading_example():
    assert summary("fading", ("filter", "intersection"))["mse"] == pytest.approx(0.217, rel=0.03)


def test_soft_measurements_beat_raw_ones():
    soft, raw = summary("resolution"), summary("resolution", ("filter.soft", False))
    assert soft["bound"] == pytest.approx(1.10877, abs=5e-6)
    assert [soft["mse"], raw["mse"]] == pytest.approx([0.706, 0.922], rel=0.03)
    assert_each_node_is_under_its_bound(soft, ["not_guaranteed"])


def test_the_soft_bound_fails_for_coarser_sensors():
    coarse = summary("resolution", ("sensor.resolution", 2), trials=300)
    assert coarse["bound"] == pytest.approx(1.17, abs=0.005)
    assert coarse["mse"] == pytest.approx(1.39, rel=0.06)


def test_correlated_noise_makes_the_error_that_it_reports():
    usual, certain = summary("correlated"), summary("correlated", ("nodes.*.detection", 1))
    assert usual["bound"] == pytest.approx(114.223, abs=5e-4)
    assert usual["mse"] == pytest.approx(114.223, rel=0.1)
    assert certain["bound"] == pytest.approx(1.17504, abs=5e-6)
    assert certain["mse"] == pytest.approx(1.18, rel=0.02)


def test_correlated_noise_improves_as_detection_rises():
    runs = [summary("correlated", ("nodes.*.detection", p), trials=1000) for p in (0.3, 0.6, 0.8, 0.9)]
    assert [run["bound"] for run in runs] == pytest.approx([206.2, 113.0, 68.6, 43.65], abs=0.05)
    assert (np.diff([run["mse"] for run in runs]) < 0).all()


@pytest.mark.parametrize(("epsilon", "bound", "mse"), [(50000, 41.7787, 0.00447), ((1, 1, 1, 1), 0.00491344, 0.00374)])
def test_multirate(epsilon, bound, mse):
    found = summary("round_robin", ("filter.epsilon", epsilon))
    assert found["bound"] == pytest.approx(bound, rel=2e-6)
    assert found["mse"] == pytest.approx(mse, rel=0.03)
    assert_each_node_is_under_its_bound(found)


@pytest.mark.slow
def test_prediction_beats_stale_estimates_and_no_links_beat_both():
    predicted = summary("delay")
    assert predicted["mse"] == pytest.approx(2.4, rel=0.12)
    assert predicted["bound"] == pytest.approx(13, rel=0.2)
    assert summary("delay", ("filter.predict", False))["mse"] / predicted["mse"] == pytest.approx(1.2, abs=0.1)
    assert summary("delay", ("network.adjacency", None))["mse"] / predicted["mse"] == pytest.approx(0.7, abs=0.1)


def test_delay_prediction_improves_as_detection_rises():
    runs = [summary("delay", ("sensor.detection", p), trials=300) for p in (0.75, 0.85, 0.95, 1)]
    assert (np.diff([[run["mse"], run["bound"]] for run in runs], axis=0) < 0).all()
    assert_each_node_is_under_its_bound(runs[2], ["heavy_tails"])  # the paper's example


@pytest.mark.parametrize(
    ("scenario", "trials", "reference"),
    [
        ("fading", 600, pytest.approx(0.122, rel=0.04)),
        ("resolution", 600, pytest.approx(0.406, rel=0.03)),
        ("correlated", 6000, pytest.approx(14, rel=0.25)),
        ("delay", 1000, pytest.approx(0.78, rel=0.12)),
        ("round_robin", 300, None),
    ],
)
@pytest.mark.slow
def test_relay_beats_each_paper_and_is_consistent(scenario, trials, reference):
    relay = summary(scenario, ("filter", "relay"), trials=trials)
    assert reference is None or relay["mse"] == reference
    assert relay["mse"] <= 2 / 3 * summary(scenario)["mse"]
    assert relay["mse"] <= 1.15 * relay["bound"]
    assert relay["nees"] == pytest.approx(1, abs=0.12)
