"""Square roots of covariances, and tests of whether a matrix is one. Leading axes are free, as in `linalg`.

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

_LAST_DIGIT = 1e-15  # of a double, as a share of its value
_NEGATIVE = -1e-6  # an eigenvalue of correlations; below anything that rounding in a filter's arithmetic leaves


def least_variance(size: Array) -> Array:
    """A number of this size is known no better than to its last digit."""
    result: Array = (_LAST_DIGIT * size) ** 2 + ZERO_FLOOR
    return result


def square_root(covariance: Array) -> Array:
    """A lower triangular S with S S' = P."""
    if covariance.shape[-1] == 1:
        root: Array = np.sqrt(covariance.clip(min=0))
        return root
    if (cholesky := _cholesky_of_a_few(covariance)) is not None:
        return cholesky
    return noise_factor(covariance)


def whitening(covariance: Array) -> Array:
    """A lower triangular W with W P W' = I. A singular direction counts as one that rounding could just hide."""
    if covariance.shape[-1] == 1:
        scale: Array = np.maximum(covariance, ZERO_FLOOR) ** -0.5
        return scale
    if (cholesky := _cholesky_of_a_few(covariance)) is not None:
        return np.linalg.inv(cholesky.mT).mT  # LAPACK swaps no rows of an upper triangle, so the units do not matter
    lower, pivots, _ = factorise(covariance, floor=SINGULAR)
    rows = np.zeros_like(lower)  # becomes L⁻¹, as [row, column, ...]
    for j in range(len(lower)):
        rows[j, j] = 1
        rows[j + 1 :] -= lower[j + 1 :, j, None] * rows[j]
    return np.moveaxis(rows / np.sqrt(pivots)[:, None], (0, 1), (-2, -1))


def exact_components(covariance: Array) -> Array:
    """[..., row]: true where a component has no variance left once those before it are known."""
    if _cholesky_of_a_few(covariance) is not None:
        return np.zeros(covariance.shape[:-1], bool)
    return np.moveaxis(factorise(covariance).singular, 0, -1)


def correlations(matrix: Array) -> Array:
    """Scaled to ±1 or 0 on the diagonal. Entries are held within ±2, which is already beyond any covariance."""
    deviations = np.sqrt(np.abs(diagonal(matrix)))
    deviations = np.where(deviations > 0, deviations, 1e-150)
    with np.errstate(all="ignore"):
        result: Array = np.clip(matrix / deviations[..., :, None] / deviations[..., None, :], -2, 2)
    return result


def lowest_scaled_eigenvalue(matrix: Array) -> Array:
    """Of its `correlations`: 1 for independent rows, 0 for a singular covariance, and less for no covariance."""
    result: Array = np.linalg.eigvalsh(correlations(matrix))[..., 0]
    return result


def is_indefinite(matrix: Array, factors: Factors) -> Array:
    """Positive pivots prove a matrix positive definite, so only the others need their eigenvalues."""
    indefinite = np.asarray(factors.singular.any(axis=0))
    if indefinite.any():
        indefinite[indefinite.copy()] = lowest_scaled_eigenvalue(np.nan_to_num(matrix[indefinite])) < _NEGATIVE
    return indefinite


def is_no_covariance(matrix: Array) -> Array:
    """For each of a stack of symmetric matrices, whether it has a negative eigenvalue."""
    if _cholesky_of_a_few(matrix) is not None:
        return np.zeros(matrix.shape[:-2], bool)
    return is_indefinite(matrix, factorise(matrix))


def nearest_covariance(matrix: Array) -> Array:
    """For a matrix that rounding has left a little indefinite: without the negative eigenvalues of its correlations."""
    sizes, axes = np.linalg.eigh(correlations(matrix).clip(-1, 1))
    root = axes * np.sqrt(sizes.clip(min=0))[..., None, :]
    scaled = root @ root.mT
    result: Array = (scaled + scaled.mT) / 2 * outer(np.sqrt(diagonal(matrix).clip(min=0)))
    return result


def _cholesky_of_a_few(covariance: Array) -> Array | None:
    """LAPACK's factor, where there are few matrices and none is singular."""
    if is_many(covariance):
        return None
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    if (diagonal(factor) ** 2 > SINGULAR * diagonal(covariance) + NEGLIGIBLE).all():
        return factor
    return None
