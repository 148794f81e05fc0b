"""The arithmetic of `intersection` and `hybrid`: weighted predictions and readings, joined into one estimate.

    P⁺ = (Σ wⱼ Pⱼ⁻¹ + Σ Uⱼ)⁻¹
    x⁺ = x + P⁺ (Σ wⱼ Pⱼ⁻¹ (xⱼ - x) + Σ uⱼ - Σ Uⱼ x)

As written this is quick, but it loses digits where a covariance is close to singular, or where the state is far from
the origin, so that u - U x cancels. Those trials are solved again as the least squares problem that the sums stand for.
Its rows are square roots of the terms, which halves the digits lost.
"""

from typing import NamedTuple

import numpy as np

from filterbed.covariance import least_variance, whitening
from filterbed.linalg import (
    NEGLIGIBLE,
    SINGULAR,
    Array,
    apply,
    diagonal,
    dot,
    inverse,
    outer,
    symmetric,
    triangle_of_qr,
    weighted_sum,
)
from filterbed.model.array_types import Estimate

# The sums are off by about 10⁻¹⁶ √(condition × reach) standard deviations, where the reach is the state's squared
# distance from the origin, in standard deviations. They serve while that is below 10⁻⁸, and the condition below 10⁶.
_HARDEST = 1e16
_LEAST_REACH = 1e10

# By the same measure, u and U themselves hold a reading to 10⁻⁴ of its noise up to here.
_HARDEST_READING = 1e24
_WORST_CONDITION = 1e16  # of any U that doubles can hold


class Predictions(NamedTuple):
    x: Array  # [source, trial, state]
    P: Array  # [source, trial, state, state]
    weights: Array  # [source, trial]


class InformationTerms(NamedTuple):
    """The readings, each from the source of the prediction at the same position."""

    present: Array  # [source, trial]
    u: Array  # [source, trial, state]
    U: Array  # [source, trial, state, state]
    rows: Array | None = None  # [source, trial, state, state + 1], as in `rows_of_a_reading`; NaN where there are none


def fuse(x: Array, predictions: Predictions, readings: InformationTerms) -> Estimate:
    """`x` [trial, state] is any point near the result. The correction is solved for, and not the state."""
    w = predictions.weights
    u_total = weighted_sum(readings.present, readings.u)
    U_total = weighted_sum(readings.present, readings.U)
    Y = inverse(predictions.P)
    fused_Y = weighted_sum(w, Y) + U_total
    fused_P = symmetric(inverse(fused_Y))
    pull = weighted_sum(w, apply(Y, predictions.x - x)) + u_total - apply(U_total, x)
    fused_x = x + apply(fused_P, pull)

    condition = np.einsum("stii,stii->t", Y, predictions.P) + np.einsum("tii,tii->t", fused_Y, fused_P)
    reach = np.einsum("tii,ti->t", fused_Y, x * x + fused_x * fused_x)
    hard = condition * (reach + _LEAST_REACH) > _HARDEST
    if hard.any():
        their_predictions = Predictions(*(part[:, hard] for part in predictions))
        fused_x[hard], fused_P[hard] = _least_squares(x[hard], their_predictions, _in_trials(readings, hard))
    return Estimate(fused_x, fused_P)


def intersect(x: Array, predictions: Predictions) -> Estimate:
    """`fuse` with no reading."""
    u, U, present = (np.zeros_like(part[:1]) for part in predictions)
    return fuse(x, predictions, InformationTerms(present, u, U))


def may_outgrow_information(x: Array, u: Array, U: Array) -> bool:
    """A quick test, ahead of `outgrows_information`."""
    return bool(_reach(x, u, U).max() * _WORST_CONDITION > _HARDEST_READING)


def outgrows_information(x: Array, u: Array, U: Array, H: Array) -> bool:
    """Whether, in u and U, the rounding of a reading's precise components spoils its coarse ones. H is whitened."""
    columns = np.linalg.norm(H, axis=-2, keepdims=True)
    sizes = np.linalg.svd(H / (columns + NEGLIGIBLE), compute_uv=False)
    smallest = np.where(sizes > SINGULAR, sizes, 1).min(axis=-1)
    return bool((_reach(x, u, U) > _HARDEST_READING * smallest**2).any())


def rows_of_a_reading(H: Array, residual: Array) -> Array:
    """A whitened reading as [G r], with one row for each state: G'G = U, and G'r = u - U x at the sender's x."""
    trials, components = residual.shape
    states = H.shape[-1]
    rows = np.zeros((trials, max(components, states), states + 1))
    rows[:, :components, :states] = H
    rows[:, :components, states] = residual
    if components > states:
        return triangle_of_qr(rows)[:, :states]
    return rows


def _reach(x: Array, u: Array, U: Array) -> Array:
    """[trial]: of the prediction and of the reading together."""
    return dot(diagonal(U), x * x) + dot(u, u / (diagonal(U) + NEGLIGIBLE))


def _in_trials(readings: InformationTerms, chosen: Array) -> InformationTerms:
    present, u, U, rows = readings
    return InformationTerms(present[:, chosen], u[:, chosen], U[:, chosen], None if rows is None else rows[:, chosen])


def _least_squares(x: Array, predictions: Predictions, readings: InformationTerms) -> Estimate:
    """The correction d that minimises Σ |G d - r|², by a QR factorisation of all rows [G r]."""
    trials, n = x.shape
    blocks = np.concatenate([_prediction_rows(x, predictions), _reading_rows(x, predictions.x, readings)])
    triangle = triangle_of_qr(blocks.swapaxes(0, 1).reshape(trials, -1, n + 1))[:, :n]
    S = np.linalg.inv(triangle[..., :n])
    correction = np.linalg.solve(triangle[..., :n], triangle[..., n:])[..., 0]
    return Estimate(x + correction, symmetric(S @ S.mT))


def _prediction_rows(x: Array, predictions: Predictions) -> Array:
    """[source, trial, row, state + 1]: G = √w P^-½ and r = G (xⱼ - x)."""
    least = least_variance(np.abs(predictions.x).max(axis=0))  # [trial, state]
    P = predictions.P + least[..., None] * np.eye(x.shape[-1])
    G = np.sqrt(predictions.weights)[..., None, None] * whitening(P)
    return np.concatenate([G, apply(G, predictions.x - x)[..., None]], axis=-1)


def _reading_rows(x: Array, senders_x: Array, readings: InformationTerms) -> Array:
    """[source, trial, row, state + 1], from U = G'G. Dropping U's null space drops the rounding that u has there."""
    present, u, U, sent_rows = readings
    scale = np.sqrt(diagonal(U).clip(min=0))
    scale = np.where(scale > 0, scale, np.inf)  # a state that the reading does not see
    sizes, axes = np.linalg.eigh(U / outer(scale))
    seen = sizes > SINGULAR * sizes[..., -1:]
    roots = np.sqrt(np.where(seen, sizes, 1))
    G = (seen * roots)[..., None] * axes.mT * np.where(np.isinf(scale), 0, scale)[..., None, :]
    r = seen / roots * apply(axes.mT, (u - apply(U, x)) / scale)
    rows = np.concatenate([G, r[..., None]], axis=-1)
    if sent_rows is not None:
        moved = sent_rows.copy()
        moved[..., -1] += apply(sent_rows[..., :-1], senders_x[: len(u)] - x)
        rows = np.where(np.isnan(moved), rows, moved)
    result: Array = present[..., None, None] * rows
    return result
