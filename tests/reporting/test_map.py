"""The map: what it draws is what the run folder holds."""

import numpy as np
import pytest
from helpers import inline, linear
from matplotlib.patches import Ellipse

import filterbed
from filterbed.reporting.map_figure import plot_map


def lines(plot, label):
    return [line.get_xydata() for line in plot.figure.axes[0].lines if line.get_label().startswith(label)]


def test_it_has_the_path_the_estimate_its_ellipses_and_the_nodes():
    nodes = [{"position": [3, 4], "H": [1, 1], "R": 0.1}, {"position": ["k/10", -2], "H": [1, 1], "R": 9}]
    result = inline(linear(nodes=nodes, network=None), plant={"position": ["x2", "x1"]})
    plot = plot_map(result)
    np.testing.assert_array_equal(lines(plot, "truth"), [result.truth[0, :, ::-1]])
    np.testing.assert_array_equal(lines(plot, "node 1"), [result.estimates[0, :, 0, ::-1]])
    np.testing.assert_allclose(lines(plot, "node")[-1], [[3, 4], [3.9, -2]])

    last = [each for each in plot.figure.axes[0].get_children() if isinstance(each, Ellipse)][-1]
    rim = last.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]])[:, ::-1] - result.estimates[0, -1, 0]
    squared_distances = np.sum(rim @ np.linalg.inv(result.covariances[0, -1, 0]) * rim, axis=1)
    np.testing.assert_allclose(squared_distances, 5.991, rtol=1e-3)  # the 95% point of χ² with two degrees


@pytest.mark.slow
def test_each_robot_has_a_path_and_a_plant_without_a_place_has_no_map():
    robots = inline("robots", trials=1, steps=30)
    assert len(lines(plot_map(robots), "truth")) == len(lines(plot_map(robots), "estimate")) == 4
    assert "<h2>Map</h2>" in filterbed.report(robots).read_text()
    assert plot_map(inline(linear())) is None
