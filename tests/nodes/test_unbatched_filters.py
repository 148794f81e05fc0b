"""filterbed batches its own work for the instances of an unbatched filter. That must not change any trial's result."""

from pathlib import Path

import numpy as np
import pytest
from helpers import Read, inline, pendulum, rough, write

import filterbed
from filterbed.engines.analyses.trial_leaks import run_for_estimates

FILTER = """\
import copy
import numpy as np
import filterbed

class Mine(filterbed.Filter):
    def message(self, k, y):
        unscented = False
        {before}
        self.u, self.U = self.information(k, y, unscented)
        return {{"u": self.u, "U": self.U, "weight": 1.0}}

    def update(self, k, y, packets):
        u, U = self.u, self.U
        for packet in packets:
            packet.fields["u"] *= packet["weight"] * (packet.sent == k)
            packet.fields["U"] *= packet["weight"] * (packet.sent == k)
            u += packet["u"]
            U += packet["U"]
        P = np.linalg.inv(np.linalg.inv(self.P) + U)
        x = self.x + P @ (u - U @ self.x)
        {after}
        return x, P
"""

# What a filter may do before it asks for its information, and before it returns.
BEHAVIOURS = {
    "none": ("", ""),
    "changes x and P in place": ("self.x += 0.1 * self.trial; self.P *= 1.1", ""),
    "changes y in place": ("y *= 1 + 0.01 * self.trial", ""),
    "passes fewer digits": ("y = y.astype(np.float32)", ""),
    "asks twice": ("self.information(k, y)[1][:] = 0", ""),
    "asks about another step": ("k += 1", ""),
    "is unscented in some trials": ("unscented = self.trial % 2 == 1", ""),
    "changes the sensor": ("self.sensor.mean_gain = 1 + 0.1 * self.trial", ""),
    "replaces an array of the sensor": ("self.sensor.resolution = np.full(len(y), 0.1 + self.trial)", ""),
    "has its own sensor": ("self.sensor = copy.copy(self.sensor); self.sensor.mean_gain = 2 + self.trial", ""),
    "changes the plant": ("", "self.plant.additive_noise = lambda k: (1 + self.trial) * np.eye(2)"),
    "has its own predict in some trials": ("", "if self.trial % 2: self.predict = lambda k: (self.x, 2 * self.P)"),
    "has no P in some trials": ("", "if self.trial % 2: P = None"),
}

SCENARIOS = {
    "rough": rough(steps=12, faults=[{"kind": "sensor", "node": 1, "mode": "silent", "start": 5, "end": 8}]),
    "nonlinear": pendulum(steps=12, nodes=[{"h": "sin(theta) + 0.01*k", "R": 0.01}] * 2, network={"topology": "full"}),
}


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_trials_run_together_equal_trials_run_alone(behaviour, scenario):
    before, after = BEHAVIOURS[behaviour]
    write("mine.py", FILTER.format(before=before, after=after))
    plan = Read(SCENARIOS[scenario], filter="mine.py:Mine", trials=4).plan
    together, alone = run_for_estimates(plan, 4), run_for_estimates(plan, 1)
    assert np.isfinite(alone.x[-1]).all()
    np.testing.assert_allclose(together.x, alone.x, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(together.P, alone.P, rtol=1e-9, atol=1e-11)


def test_the_model_is_called_once_for_all_trials():
    write("model.py", """\
import numpy as np
def h(k, x):
    with open("calls", "a") as file:
        print(len(x), file=file)
    return np.sin(x[:, :1])
h.batched = True
""")  # fmt: skip
    write("mine.py", FILTER.format(before="", after=""))
    inline(pendulum(steps=20, nodes=[{"h": "model.py:h", "R": 0.01}]), filter="mine.py:Mine", trials=50)
    assert len(Path("calls").read_text().split()) < 20 * 50 / 4


@pytest.mark.parametrize(
    ("after", "message"),
    [
        ("x = x * np.nan", r"at step 7: update\(\) returned NaN in trial 2"),
        ("x = np.array([0, 9.9e149])", r"at step 7: predict\(\) returned 1.98e\+150 in trial 2"),
    ],
)
def test_the_trial_that_diverges_is_named(after, message):
    write("mine.py", FILTER.format(before="", after=f"if (k, self.trial) == (7, 2): {after}"))
    scenario = rough(plant={"A": [[0.5, 2], [0, 0.5]], "Q": 1, "x0": [0, 0], "P0": 1})
    with pytest.raises(filterbed.RunError, match=message):
        inline(scenario, filter="mine.py:Mine", trials=4)
