"""Recorded data in place of the plant, however the table was saved."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from helpers import ROOT, SHARED, inline, needs_shared_data, refusal, write

TABLE = """\
time,pos,left a,left b,right
0,1.5,1.25,,-0.5
1,1.75,NaN,2.5,NA
2,2,,,
3,2.25,2.125,2.75,1e-1
"""
LEFT = [[1.25, np.nan], [np.nan, 2.5], [np.nan, np.nan], [2.125, 2.75]]


def scenario(states=("pos", "vel")):
    return {
        "plant": {"states": states, "A": [[1, 1], [0, 1]], "Q": 0.1, "x0": [1, 0], "P0": 1, "recording": "t.csv"},
        "sensor": {"R": 0.5},
        "nodes": [{"H": [[1, 0], [1, 0]], "columns": ["left a", "left b"]}, {"H": [0, 1], "columns": "right"}],
        "network": {"topology": "full"},
    }


SAVED = {
    "plain": TABLE,
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t"),
    "spaces": "time pos left_a left_b right\n 0 1.5   1.25 NA -0.5\n1 1.75 NA 2.5 NA\n"
    "2 2 NA NA NA\n3 2.25 2.125 2.75 .1",
    "comments, and an error in a column that is not used": TABLE.replace("\n1,", "\n# paused, then\n#VALUE!,"),
    "a title": "Test drive, right lane, 3 May\n\n" + TABLE,
    "empty rows": TABLE.replace("\n2,", "\n\n,,,,\n2,") + "\n,,,,\n",
    "other names": TABLE.replace("pos,left a,left b,right", ' POS ,"Left  A",LEFT_B,Right'),
    "a Unicode minus, CRLF and a mark": "\ufeff" + TABLE.replace("-0", "−0").replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_means_the_same_however_it_was_saved(form):
    write("t.csv", SAVED[form])
    result = inline(scenario())
    np.testing.assert_array_equal(result.readings["1"][0], LEFT)
    np.testing.assert_array_equal(result.readings["2"].ravel(), [-0.5, np.nan, np.nan, 0.1])
    np.testing.assert_array_equal(result.truth[0].T, [[1.5, 1.75, 2, 2.25], [np.nan] * 4])
    assert result.summary["mse"] == pytest.approx(((result.estimates - result.truth[:, :, None])[..., 0] ** 2).mean())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TABLE.replace("1.75", "1,75"), "t.csv:3: has 6 values under 5 names; decimal commas need semicolons"),
        (TABLE.replace(",", ";").replace("2.5", "2,5"), "t.csv:3: mixes decimal points (line 2) and commas (line 3)"),
        (TABLE.replace("2.5", '"2,500"'), "t.csv:3: '2,500' may have a decimal comma or a thousands separator"),
        (TABLE.replace("2.5", "high"), "t.csv:3: 'high' in the column 'left b' is not a finite number"),
        (TABLE.replace("2.5", "inf"), "t.csv:3: 'inf' in the column 'left b' is not a finite number"),
        (TABLE.replace("right", "rigt"), "t.csv:1: has no column 'right'; did you mean 'rigt'?"),
        (TABLE.replace("time", "right"), "t.csv:1: has 2 columns named 'right'"),
        (SAVED["spaces"].replace("2 2 NA", "2 2"), "t.csv:4: has 4 values under 5 names"),
        (TABLE + "end of log", "t.csv:6: 'end of log' is not a row of the table"),
        (TABLE.partition("\n")[0], "has no rows"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, expected):
    write("t.csv", text)
    assert expected in refusal(scenario())


def test_where_there_are_only_readings_a_row_of_empty_cells_is_a_step():
    write("t.csv", "left a,left b,right\n1,2,3\n,,\n4,5,6\n")
    np.testing.assert_array_equal(inline(scenario()).readings["2"].ravel(), [3, np.nan, 6])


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
    assert result.summary["nodes"]["1"]["innovations"] == pytest.approx(expected, abs=0.15)


@needs_shared_data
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
