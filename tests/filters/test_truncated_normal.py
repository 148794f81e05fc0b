"""The moments of a truncated normal, against quadrature."""

import numpy as np
import pytest
from scipy import integrate

from filterbed.filters.numerics.truncated_normal import truncated_normal


@pytest.mark.parametrize(
    ("low", "high"),
    [(-1, 1), (0, 2), (-3, 0.5), (2, np.inf), (8, 9), (40, 41), (-41, -40), (150, 150.5), (500, 502), (1e5, np.inf),
     (3, 3.00001), (-1e-5, 1e-5), (-np.inf, -60), (1000, 1000.000001)],
)  # fmt: skip
def test_truncated_normal_matches_quadrature(low, high):
    near = min(max(0, low), high)
    reach = 50 / max(abs(near), 4)

    def moment(power):  # about the point nearest to zero, with the density there divided out
        limits = max(low - near, -reach), min(high - near, reach)
        return integrate.quad(lambda t: t**power * np.exp(-near * t - t * t / 2), *limits, epsabs=1e-30)[0]

    mass = moment(0)
    offset = moment(1) / mass if low != -high else 0
    mean, variance, log_mass = truncated_normal(np.array([low], float), np.array([high], float))
    assert mean[0] - near == pytest.approx(offset, rel=1e-4, abs=1e-12)
    assert variance[0] == pytest.approx(moment(2) / mass - offset**2, rel=1e-3)
    assert log_mass[0] + near**2 / 2 == pytest.approx(np.log(mass / np.sqrt(2 * np.pi)), abs=1e-4)
