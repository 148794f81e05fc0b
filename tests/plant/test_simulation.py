"""The simulated plant and sensors are compared with the model's moments and definitions."""

import numpy as np
import pytest
from helpers import inline, linear

import filterbed


def sample(scenario, trials):
    return inline(scenario | {"filter": "local", "network": {}}, trials=trials, record=trials)


def test_sample_moments_of_the_state_match_the_model():
    d, c, G = np.array([0.4, 0.2]), np.array([0.6, 0.8]), np.array([[0.3, 0.1], [0, 0.2]])
    B, x0, P0 = np.array([[0.5], [1.0]]), np.array([1.0, -2]), np.array([[1, 0.3], [0.3, 0.5]])
    plant = {
        "A": [["0.8 + 0.1*sin(k)", 0.2], [-0.1, 0.7]], "B": B, "Q": "0.2 + 0.05*k", "x0": x0, "P0": P0,
        "nonlinearity": [{"direction": d, "weights": c, "variance": 0.5}],
        "multiplicative": [{"G": G, "variance": 0.7}],
    }  # fmt: skip
    truth = sample({"steps": 6, "plant": plant, "nodes": [{"H": [1, 0], "R": 1}]}, 40_000).truth
    mean, X = x0, P0 + np.outer(x0, x0)
    for k in range(6):
        np.testing.assert_allclose(truth[:, k].mean(axis=0), mean, atol=0.03)
        np.testing.assert_allclose(truth[:, k].T @ truth[:, k] / len(truth), X, atol=0.03 * X.max())
        A = np.array([[0.8 + 0.1 * np.sin(k), 0.2], [-0.1, 0.7]])
        F = 0.5 * np.outer(d, d) * (c**2 @ X.diagonal()) + 0.7 * G @ X @ G.T
        mean, X = A @ mean, A @ X @ A.T + (0.2 + 0.05 * k) * B @ B.T + F


def test_noises_have_the_joint_covariance_and_the_bias():
    scenario = {
        "steps": 34,
        "plant": {"A": 0, "Q": 1, "x0": [0], "P0": 1},
        "nodes": [{"H": 0, "R": 2, "S": 0.6, "bias": 3}, {"H": [[0], [0]], "D": [[1], [2]], "R": 1, "S": -0.3}],
        "cross_covariance": 0.4,
    }
    result = sample(scenario, 2000)
    noises = np.concatenate([result.truth[:, 1:], *(y[:, :-1] for y in result.readings.values())], 2).reshape(-1, 4)
    expected = [[1, 0.6, -0.3, -0.6], [0.6, 2, 0.4, 0.8], [-0.3, 0.4, 1, 2], [-0.6, 0.8, 2, 4]]
    np.testing.assert_allclose(np.cov(noises.T), expected, atol=0.06)
    np.testing.assert_allclose(noises.mean(axis=0), [0, 3, 0, 0], atol=0.03)
    assert abs(np.corrcoef(result.truth[:, :16].ravel(), result.truth[:, 16:32].ravel())[0, 1]) < 0.02
    assert np.mean(result.truth**4) == pytest.approx(3, abs=0.15)


def test_fading_and_detection_have_their_probabilities():
    fading = {"gains": [0, 0.5, 1], "probabilities": [0.1, 0.3, 0.6]}
    nodes = [{"fading": fading}, {"detection": "70%"}]
    plant = {"A": 1, "Q": 0, "x0": [1], "P0": 0}
    readings = sample({"steps": 50, "plant": plant, "sensor": {"H": 1, "R": 0}, "nodes": nodes}, 600).readings
    assert [np.mean(readings["1"] == gain) for gain in (0, 0.5, 1)] == pytest.approx([0.1, 0.3, 0.6], abs=0.01)
    assert np.mean(readings["2"]) == pytest.approx(0.7, abs=0.01)


def readings(**keys):
    nodes = [{"H": [[1, 0], [0, 1], [1, 1]], "R": 0.2, **keys}]
    return sample(linear(nodes=nodes), 30).readings["1"]


def test_resolution_truncates_toward_zero_and_saturation_clips():
    np.testing.assert_array_equal(
        readings(resolution=0.5, saturation=1.2), np.clip(np.trunc(readings() / 0.5) * 0.5, -1.2, 1.2)
    )


def test_round_robin_releases_sample_zero_whole_and_then_one_component_in_turn():
    exact, y = readings(), readings(every=2, schedule="round_robin")
    expected = np.full(exact.shape, np.nan)
    expected[:, 0] = exact[:, 0]
    for s in range(1, 20):
        expected[:, 2 * s, (s - 1) % 3] = exact[:, 2 * s, (s - 1) % 3]
    np.testing.assert_array_equal(y, expected)


def test_try_once_discard_releases_the_component_that_changed_most():
    for exact, y in zip(readings(), readings(schedule="Try-Once-Discard"), strict=True):
        last = exact[0].copy()
        for k in range(1, 40):
            chosen = np.argmax(np.abs(exact[k] - last))
            last[chosen] = exact[k, chosen]
            assert np.flatnonzero(~np.isnan(y[k])).tolist() == [chosen]


def test_a_random_schedule_releases_one_component_evenly():
    released = ~np.isnan(readings(schedule="random")[:, 1:])
    assert (released.sum(axis=2) == 1).all()
    np.testing.assert_allclose(released.mean(axis=(0, 1)), 1 / 3, atol=0.05)


def test_a_range_sensor_reads_the_distance():
    result = sample(linear(nodes=[{"range_to": [3, 4], "R": 0}]), 3)
    np.testing.assert_allclose(result.readings["1"][..., 0], np.linalg.norm(result.truth - [3, 4], axis=2))


def test_a_plant_that_overflows_is_reported():
    with pytest.raises(filterbed.RunError, match=r"the plant diverged at step \d+"):
        inline(linear(), plant={"A": 1e20})
