"""Linearises a function over the spread of an estimate, and not at its mean: the unscented transform.

With P = S S', the sigma points are x and x ± √n Sᵢ: van der Merwe's, with α = 1, β = 2 and κ = 0. No weight is then
negative. Their values y₀ and yᵢ± split into an odd and an even part:

    mean = Σ (yᵢ₊ + yᵢ₋) / 2n
    dᵢ = (yᵢ₊ - yᵢ₋) / 2√n                H = [d₁ … dₙ] S⁻¹
    eᵢ = (yᵢ₊ + yᵢ₋) / 2 - mean           Ω = Σ eᵢ eᵢ' / n + β (y₀ - mean)(y₀ - mean)'

The transform's covariance is H P H' + Ω, and its cross covariance is P H'. So a Kalman filter that takes this H, and Ω
as a further noise, is the unscented one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from filterbed.covariance import square_root, whitening
from filterbed.linalg import Array, outer, product, wrapped

_BETA = 2


class Regression(NamedTuple):
    mean: Array  # [..., output]
    H: Array  # [..., output, state]
    spread: Array  # Ω, as [..., output, output]


def unscented_transform(function: Callable[[Array], Array], x: Array, P: Array, angles: Sequence[int]) -> Regression:
    """`angles` are among the outputs."""
    n = x.shape[-1]
    offsets = math.sqrt(n) * np.moveaxis(square_root(P), -1, 0)  # [column, ..., state]
    values = function(np.concatenate([x[None], x + offsets, x - offsets]))
    centre = values[0]
    above, below = np.split(wrapped(values[1:] - centre, angles), 2)

    even = (above + below) / 2
    shift = even.mean(axis=0)
    spread = outer(even - shift).mean(axis=0) + _BETA * outer(shift)
    odd = np.moveaxis(above - below, 0, -1) / (2 * math.sqrt(n))
    return Regression(centre + shift, product(odd, whitening(P)), spread)
