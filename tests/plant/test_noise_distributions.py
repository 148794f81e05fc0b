"""Each noise distribution is compared with SciPy's, and with the covariance that the scenario states."""

import numpy as np
import pytest
from helpers import inline, refusal
from scipy import stats

COVARIANCE = np.array([[4, 1], [1, 0.5]])
DISTRIBUTIONS = {
    "normal": ("normal", stats.norm()),
    "uniform": ("uniform", stats.uniform(-(3**0.5), 12**0.5)),
    "laplace": ("laplace", stats.laplace(scale=0.5**0.5)),
    "student": ({"kind": "student", "degrees": 12}, stats.t(12, scale=(10 / 12) ** 0.5)),
    "coloured": ({"kind": "coloured", "correlation": 0.7}, stats.norm()),
}


def noises(distribution, trials):
    """Return the process noise w and the sensor noise v, each as [trial, step, component]."""
    scenario = {
        "steps": 101,
        "plant": {"A": 0, "Q": COVARIANCE, "x0": [0, 0], "P0": 0, "noise": distribution},
        "nodes": [{"H": 0, "R": COVARIANCE, "noise": distribution}],
    }
    result = inline(scenario, filter="local", trials=trials, record=trials)
    return result.truth[:, 1:], result.readings["1"][:, :-1]


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_has_the_right_moments(name):
    distribution, reference = DISTRIBUTIONS[name]
    correlation = 0.7 * (name == "coloured")
    w, v = noises(distribution, 2000)
    for noise in (w, v):
        unit = noise[..., 0] / 2
        assert unit.mean() == pytest.approx(0, abs=0.02)
        np.testing.assert_allclose(np.cov(noise.reshape(-1, 2).T), COVARIANCE, rtol=0.025)
        assert stats.kurtosis(unit, axis=None) == pytest.approx(reference.stats("k"), rel=0.12, abs=0.05)
        assert stats.kstest(unit[:, ::20].ravel(), reference.cdf).pvalue > 1e-3
        assert unit[:, 0].var() == pytest.approx(1, abs=0.15)
        for step in (5, 31):  # steps 31 and 32 are in different tiles of random draws
            assert np.mean(unit[:, step] * unit[:, step + 1]) == pytest.approx(correlation, abs=0.09)
        assert np.mean(unit[:, 2:] * unit[:, :-2]) == pytest.approx(correlation**2, abs=0.02)
    assert np.corrcoef(w[..., 0].ravel(), v[..., 0].ravel())[0, 1] == pytest.approx(0, abs=0.02)
    np.testing.assert_array_equal(noises(distribution, 3)[1], v[:3])


def test_a_distribution_without_a_variance_is_refused():
    scenario = {"steps": 1, "plant": {"A": 0, "Q": 1, "x0": 0, "P0": 0}, "sensor": {"H": 1, "R": 1}, "nodes": 1}
    assert "degrees must be above 2" in refusal(scenario, plant={"noise": {"kind": "student", "degrees": 2}})
    assert "needs its degrees" in refusal(scenario, sensor={"noise": "student"})
