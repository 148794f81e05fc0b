import numpy as np
import pytest
from helpers import inline, linear, write


@pytest.mark.parametrize(
    "keys",
    [{}, {"score": "x2"}, {"nodes.0.states": "x1"}, {"faults": [{"kind": "crash", "node": 1, "start": 5, "end": 20}]}],
)
def test_it_is_the_mean_squared_distance_from_the_nodes_average(keys):
    result = inline(linear(burn_in=10), filter="local", trials=3, **keys)
    x = result.estimates[:, 10:, :, 1 if "score" in keys else 0 :]
    squares = (x - np.nanmean(x, axis=2, keepdims=True)) ** 2
    is_live = ~np.isnan(x).all(axis=3)
    assert result.summary["disagreement"] == pytest.approx(np.nansum(squares, axis=3)[is_live].mean())


def test_angles_on_either_side_of_pi_lie_close_together():
    write("f.py", """\
import filterbed
class Fixed(filterbed.Filter):
    def step(self, k, y):
        return [3.1 if self.name == "1" else -3.1], self.P
""")  # fmt: skip
    plant = {"A": 1, "Q": 0, "x0": [3], "P0": 1, "angles": "x1"}
    scenario = {"steps": 2, "plant": plant, "nodes": 2, "sensor": {"H": 1, "R": 1}, "filter": "f.py:Fixed"}
    assert inline(scenario).summary["disagreement"] == pytest.approx((np.pi - 3.1) ** 2)
