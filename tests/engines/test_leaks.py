"""`check` shows whether the trials of batched code leak into each other."""

import numpy as np
import pytest
from helpers import ROOT, Read, cli, inline, pendulum, rough, write

from filterbed.diagnostics import Diagnostics
from filterbed.engines.analyses.trial_leaks import check_trial_leaks
from filterbed.filters import FILTERS
from filterbed.model.model import Model

ONE_TRIAL = f"{ROOT}/docs/examples/kalman_consensus.py:KalmanConsensus"
BATCHED = ROOT / "docs/examples/kalman_consensus_batched.py"


def check_output(scenario, **keywords):
    diagnostics = Diagnostics()
    passed = check_trial_leaks(Model(Read(scenario, **keywords).plan), diagnostics)
    return passed or "\n".join(each.text for each in diagnostics)


def example_with_a_bug(correct, buggy):
    assert correct in BATCHED.read_text()
    write("mine.py", BATCHED.read_text().replace(correct, buggy))
    return "mine.py:KalmanConsensus"


def test_the_batched_example_is_the_one_trial_example():
    batched, plain = (inline(rough(), filter=name) for name in (f"{BATCHED}:KalmanConsensus", ONE_TRIAL))
    np.testing.assert_allclose(batched.estimates, plain.estimates, atol=1e-10)
    np.testing.assert_allclose(batched.covariances, plain.covariances, atol=1e-10)


@pytest.mark.slow
def test_check_passes_the_example_and_warns_of_a_leak():
    correct = cli("check", "ring", "--filter", f"{BATCHED}:KalmanConsensus").stdout
    assert "5 gave the same results together and alone, in all 100 steps" in correct
    leaky = cli("check", "ring", "--filter", example_with_a_bug(", axis=(1, 2))", ")[None]")).stdout
    assert "the trials of mine.py:KalmanConsensus leak into each other: at step 1, node 1" in leaky


@pytest.mark.parametrize(
    ("correct", "buggy", "expected"),
    [
        ('packet.arrived[:, None] * packet["u"]', 'packet["u"]', "has a different x"),
        ("not packet.repeat:", "not packet.repeat and packet.arrived.all():", "leak into each other"),
        ("np.linalg.inv(self.P)", "np.linalg.inv(self.P[0])", "leak into each other"),
        ("+ pull, M", "+ pull, M + 1e-3 * M.mean(axis=0)", "has a different P"),
        ("+ pull,", "+ pull + np.random.default_rng().random(),", "two runs of mine.py:KalmanConsensus differ"),
        ("gain[:, None]", "gain", "failed when run together: node 1"),
        ("+ pull,", "+ pull + 0 * self.x[1],", "failed when run one by one: node 1"),
    ],
)
def test_common_batching_bugs_are_found(correct, buggy, expected):
    assert expected in check_output(rough(), filter=example_with_a_bug(correct, buggy))


def test_draws_from_its_own_rng_are_no_leak():
    filter = example_with_a_bug("+ pull,", "+ pull + self.rng.normal(size=self.x.shape),")
    assert check_output(rough(), filter=filter).startswith("no leak")


@pytest.mark.parametrize(("centre", "expected"), [("0", "no leak"), ("x.mean()", "the trials of model.py:h leak")])
def test_a_batched_function_of_the_model_is_checked_too(centre, expected):
    write("model.py", f"import numpy as np\ndef h(k, x):\n    return np.sin(x[:, :1] - {centre})\nh.batched = True")
    assert check_output(pendulum(nodes=[{"h": "model.py:h", "R": 0.01}])).startswith(expected)


@pytest.mark.parametrize("name", ["intersection", "hybrid", "consensus", "fading_consensus"])
def test_rounding_is_not_reported_as_a_leak(name):
    parent = FILTERS[name]
    write("mine.py", f"from {parent.__module__} import {parent.__name__} as Parent\nclass Mine(Parent): pass")
    assert check_output(rough(steps=27), filter="mine.py:Mine").startswith("no leak")


def test_nothing_is_run_without_batched_code_of_the_user():
    assert check_output("ring") == check_output("ring", filter=ONE_TRIAL) == ""
