"""Square roots of covariances, and tests for positive semidefiniteness. Leading axes are arbitrary, as in `linalg`.

Nothing here depends on the unit of a row: each test and each floor is relative to that row's own variance.
"""

import numpy as np

from filterbed.linalg import (
    NEGLIGIBLE,
    SINGULAR,
    ZERO_FLOOR,
    Array,
    Factors,
    diagonal,
    factorise,
    is_many,
    noise_factor,
    outer,
)

_RELATIVE_PRECISION = 1e-15  # of a float64
_NEGATIVE_EIGENVALUE = -1e-6  # of a correlation matrix; more negative than a filter's rounding errors can make it


def least_variance(size: Array) -> Array:
    """The variance of the rounding error in a number of this magnitude: a floor for any variance of it."""
    result: Array = (_RELATIVE_PRECISION * size) ** 2 + ZERO_FLOOR
    return result


def square_root(covariance: Array) -> Array:
    """A lower triangular S with S S' = P."""
    if covariance.shape[-1] == 1:
        root: Array = np.sqrt(covariance.clip(min=0))
        return root
    if (cholesky := _try_cholesky(covariance)) is not None:
        return cholesky
    return noise_factor(covariance)


def whitening(covariance: Array) -> Array:
    """A lower triangular W with W P W' = I. A singular direction gets a variance at the level of rounding error."""
    if covariance.shape[-1] == 1:
        scale: Array = np.maximum(covariance, ZERO_FLOOR) ** -0.5
        return scale
    if (cholesky := _try_cholesky(covariance)) is not None:
        return np.linalg.inv(cholesky.mT).mT  # LAPACK swaps no rows of an upper triangle, so the units do not matter
    lower, pivots, _ = factorise(covariance, floor=SINGULAR)
    rows = np.zeros_like(lower)  # becomes L⁻¹, as [row, column, ...]
    for j in range(len(lower)):
        rows[j, j] = 1
        rows[j + 1 :] -= lower[j + 1 :, j, None] * rows[j]
    return np.moveaxis(rows / np.sqrt(pivots)[:, None], (0, 1), (-2, -1))


def exact_components(covariance: Array) -> Array:
    """[..., row]: true where a component has zero variance, conditional on the components before it."""
    if _try_cholesky(covariance) is not None:
        return np.zeros(covariance.shape[:-1], bool)
    return np.moveaxis(factorise(covariance).singular, 0, -1)


def correlations(matrix: Array) -> Array:
    """The matrix scaled to ±1 or 0 on its diagonal. Entries are clipped to ±2, which no valid covariance reaches."""
    deviations = np.sqrt(np.abs(diagonal(matrix)))
    deviations = np.where(deviations > 0, deviations, 1e-150)
    with np.errstate(all="ignore"):
        result: Array = np.clip(matrix / deviations[..., :, None] / deviations[..., None, :], -2, 2)
    return result


def lowest_scaled_eigenvalue(matrix: Array) -> Array:
    """The least eigenvalue of `correlations`: 1 if diagonal, 0 if singular, and negative if indefinite."""
    result: Array = np.linalg.eigvalsh(correlations(matrix))[..., 0]
    return result


def is_indefinite(matrix: Array, factors: Factors) -> Array:
    """[...]: whether each matrix has a negative eigenvalue. Positive pivots rule that out cheaply."""
    indefinite = np.asarray(factors.singular.any(axis=0))
    if indefinite.any():
        lowest = lowest_scaled_eigenvalue(np.nan_to_num(matrix[indefinite]))
        indefinite[indefinite.copy()] = lowest < _NEGATIVE_EIGENVALUE
    return indefinite


def is_no_covariance(matrix: Array) -> Array:
    """For each of a stack of symmetric matrices, whether it has a negative eigenvalue."""
    if _try_cholesky(matrix) is not None:
        return np.zeros(matrix.shape[:-2], bool)
    return is_indefinite(matrix, factorise(matrix))


def nearest_covariance(matrix: Array) -> Array:
    """Repair a matrix that rounding has made slightly indefinite, by clipping the eigenvalues of its correlations."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlations(matrix).clip(-1, 1))
    root = eigenvectors * np.sqrt(eigenvalues.clip(min=0))[..., None, :]
    scaled = root @ root.mT
    result: Array = (scaled + scaled.mT) / 2 * outer(np.sqrt(diagonal(matrix).clip(min=0)))
    return result


def _try_cholesky(covariance: Array) -> Array | None:
    """LAPACK's Cholesky factor, or None if the stack is too long for it to be fast or any matrix is singular."""
    if is_many(covariance):
        return None
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    if (diagonal(factor) ** 2 > SINGULAR * diagonal(covariance) + NEGLIGIBLE).all():
        return factor
    return None
