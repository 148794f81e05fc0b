"""Recorded data in place of the plant."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from helpers import ROOT, SHARED, inline, needs_shared_data, write


def test_with_no_truth_there_are_estimates_and_innovation_statistics():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.normal(size=1500))
    write("t.csv", "y\n" + "\n".join(map(str, x + 2 * rng.normal(size=1500))))
    plant = {"A": 1, "Q": 1, "x0": [0], "P0": 1, "recording": "t.csv"}
    result = inline({"plant": plant, "nodes": [{"H": 1, "R": 4, "columns": ["y"]}]})
    assert result.summary["mse"] is None and result.summary["nees"] is None
    prediction = (1 + 17**0.5) / 2  # the steady variance, from the Riccati equation
    assert np.mean((result.estimates.ravel() - x) ** 2) == pytest.approx(prediction - 1, rel=0.15)
    expected = {"count": 1500, "mean": 0, "rms": (prediction + 4) ** 0.5, "nis": 1}
    expected["nis_limit"] = 1 + 3.3 * (2 / 1500) ** 0.5
    assert result.summary["nodes"]["1"]["innovations"] == pytest.approx(expected, abs=0.15)


@needs_shared_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["intersection", "relay"])
def test_the_real_robot_is_tracked_as_by_a_central_ekf(name):
    file = SHARED / "data/uwb.csv"
    result = inline(ROOT / "docs/examples/uwb.yaml", filter=name, plant={"recording": file})
    assert result.summary["mse"] ** 0.5 == pytest.approx(0.1512, abs=5e-5)

    anchors, t = np.array([[-0.02, -0.01], [-0.02, 2.365], [2.385, 2.36], [2.385, -0.005]]), 0.128
    ekf = ExtendedKalmanFilter(dim_x=4, dim_z=1)
    ekf.x, ekf.P, ekf.R = np.array([1.2, 1.2, 0, 0]), np.diag([1, 1, 0.1, 0.1]), np.array([[0.0144]])
    ekf.F, ekf.Q = (
        np.kron([[1, t], [0, 1]], np.eye(2)),
        0.05 * np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.eye(2)),
    )
    expected = []
    for ranges in np.genfromtxt(file, delimiter=",", skip_header=1)[:, 3:]:
        for i in np.flatnonzero(~np.isnan(ranges)):
            offset = ekf.x[:2] - anchors[i]
            distance = np.linalg.norm(offset, keepdims=True)
            ekf.update(ranges[i] - 0.12, lambda x, h=offset / distance: np.r_[h, 0, 0][None], lambda x, d=distance: d)
        expected.append(ekf.x.copy())
        ekf.predict()
    np.testing.assert_allclose(result.estimates[0, :, 2], expected, atol=1e-8)


def test_the_innovation_statistics_leave_out_the_burn_in():
    write("t.csv", "y\n" + "\n".join(map(str, [100, 100, 1, 3])))
    plant = {"A": 1, "Q": 0, "x0": [0], "P0": 0, "recording": "t.csv"}  # so every prediction is 0
    summary = inline({"burn_in": 2, "plant": plant, "nodes": [{"H": 1, "R": 1, "columns": ["y"]}]}).summary
    found = summary["nodes"]["1"]["innovations"]
    assert [found[key] for key in ("count", "mean", "rms", "nis")] == pytest.approx([2, 2, 5**0.5, 5])
