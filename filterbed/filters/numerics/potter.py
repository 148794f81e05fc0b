"""Potter's form of the Kalman update, which `local`, `relay` and the central filter share.

It works on a square root S of the covariance, P = S S'. A reading of h'x shrinks S along one direction and no other:

    φ = S'h        u = φ / |φ|        S⁺ = (S - S u u') + ρ S u u'

|φ|² is the variance of h'x, and ρ is the share of its deviation that is left: √(r / (|φ|² + r)) for a noise r.
P - K H P cancels once the prior's variance is 10¹⁶ times the noise. S holds deviations, so it lasts to the square of
that.
"""

from typing import NamedTuple

import numpy as np

from filterbed.linalg import NEGLIGIBLE, Array, dot


class Direction(NamedTuple):
    """What S says of h'x."""

    deviation: Array  # |φ|, as [...]
    u: Array  # [..., column]; zero where h'x is known exactly
    Su: Array  # [..., state]; P h is this times the deviation


def direction(S: Array, h: Array) -> Direction:
    phi = np.einsum("...ij,...i->...j", S, h)
    deviation = np.sqrt(dot(phi, phi))
    u = phi / (deviation + NEGLIGIBLE)[..., None]
    return Direction(deviation, u, np.einsum("...ij,...j->...i", S, u))


def shrunk(S: Array, along: Direction, share_left: Array) -> Array:
    """S⁺. The two terms are kept apart, since 1 - ρ would round a tiny ρ away."""
    part = along.Su[..., :, None] * along.u[..., None, :]
    result: Array = (S - part) + share_left[..., None, None] * part
    return result
