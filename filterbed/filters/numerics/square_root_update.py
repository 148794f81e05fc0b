"""Potter's square-root form of the Kalman update, for one scalar reading.

It works on a square root S of the covariance, P = S S'. A reading of h'x shrinks S along one direction and no other:

    φ = S'h        u = φ / |φ|        S⁺ = (S - S u u') + ρ S u u'

|φ|² is the variance of h'x, and ρ = √(r / (|φ|² + r)) is the factor by which a reading of noise variance r shrinks |φ|.
P - K H P cancels once the prior variance is 10¹⁶ times the noise. S holds standard deviations, so it is accurate up to
the square of that ratio.
"""

from typing import NamedTuple

import numpy as np

from filterbed.linalg import NEGLIGIBLE, Array, dot


class Projection(NamedTuple):
    """The square root S, projected on a reading's row h."""

    deviation: Array  # |φ|, as [...]
    u: Array  # [..., column]; zero where h'x is known exactly
    Su: Array  # [..., state]; P h is this times the deviation


def project(S: Array, h: Array) -> Projection:
    phi = np.einsum("...ij,...i->...j", S, h)
    deviation = np.sqrt(dot(phi, phi))
    u = phi / (deviation + NEGLIGIBLE)[..., None]
    return Projection(deviation, u, np.einsum("...ij,...j->...i", S, u))


def shrink(S: Array, projection: Projection, factor: Array) -> Array:
    """S⁺, with ρ = `factor`. The two terms are kept apart, since 1 - ρ would round a tiny ρ away."""
    part = projection.Su[..., :, None] * projection.u[..., None, :]
    result: Array = (S - part) + factor[..., None, None] * part
    return result
