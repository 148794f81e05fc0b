"""Arithmetic on stacks of small matrices. The leading axes are free: trials, neighbours, or none.

The result for one matrix never depends, beyond rounding, on the others in its stack.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A singular covariance has no inverse, so its Cholesky pivots are raised to these floors: the first is
# relative to the variance on the diagonal, the second stands in where that variance is zero.
RELATIVE_FLOOR = 1e-10
ZERO_FLOOR = 1e-24
NEGLIGIBLE = 1e-200  # counts as zero, well before its inverse overflows

# LAPACK is called once for each matrix, so past this count loops over the entries of a small one are faster.
_MANY = 96
_SMALL = 8


def apply(matrix: Array, vector: Array) -> Array:
    """M x, for one matrix or a stack of them."""
    result: Array = vector.dot(matrix.T) if matrix.ndim == 2 else np.matvec(matrix, vector)
    return result


def outer(vector: Array) -> Array:
    """x x'."""
    result: Array = vector[..., :, None] * vector[..., None, :]
    return result


def trace(matrix: Array) -> Array:
    result: Array = matrix.diagonal(0, -2, -1).dot(np.ones(matrix.shape[-1]))
    return result


def symmetric(matrix: Array) -> Array:
    result: Array = 0.5 * (matrix + matrix.mT)
    return result


def sandwich(outside: Array, inside: Array) -> Array:
    """M P M', for a symmetric P."""
    if outside.ndim == 2 and inside.size > _MANY * outside.shape[1] ** 2:
        rows, columns = outside.shape  # two long products in place of two for each trial
        half = inside.reshape(-1, columns).dot(outside.T).reshape(-1, columns, rows)
        return half.mT.reshape(-1, columns).dot(outside.T).reshape(*inside.shape[:-2], rows, rows)
    result: Array = outside @ inside @ outside.mT
    return result


def inverse(covariance: Array) -> Array:
    """The inverse of a positive semidefinite matrix; see the floors above for a singular one."""
    size = covariance.shape[-1]
    if size == 1:
        return 1 / np.where(covariance > NEGLIGIBLE, covariance, ZERO_FLOOR)
    if size > _SMALL or covariance.size < _MANY * size**2:
        try:
            result = np.linalg.inv(covariance)
        except np.linalg.LinAlgError:
            pass
        else:
            # Each product is at least 1, and below this limit no pivot can have reached its floor.
            products = (result * covariance).diagonal(0, -2, -1).ravel().tolist()
            if min(products, default=1) > 0.5 and sum(products) < 1e-3 / RELATIVE_FLOOR:
                return result
    return _inverse_by_cholesky(covariance)


def mahalanobis(covariance: Array, error: Array) -> Array:
    """e' P⁻¹ e, with the same floors as `inverse`."""
    lower = _cholesky(covariance)
    whitened = np.moveaxis(error, -1, 0).copy()
    for j in range(len(lower)):
        whitened[j] /= lower[j, j]
        whitened[j + 1 :] -= lower[j + 1 :, j] * whitened[j]
    result: Array = (whitened**2).sum(axis=0)
    return result


def noise_factor(covariance: Array) -> Array:
    """A lower triangular L with L L' = P. It is exact for a singular P and does not depend on LAPACK."""
    return np.moveaxis(_cholesky(covariance, floor=False), (0, 1), (-2, -1))


def block_diagonal(blocks: list[Array]) -> Array:
    result = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result


def _cholesky(covariance: Array, floor: bool = True) -> Array:
    """The lower factor, with the matrix axes first so that every operation runs along the stack."""
    work = np.moveaxis(covariance, (-2, -1), (0, 1)).copy()
    lower = np.zeros_like(work)
    least = [RELATIVE_FLOOR * work[j, j] for j in range(len(work))]
    for j in range(len(work)):
        regular = work[j, j] > np.maximum(least[j], NEGLIGIBLE)
        root = np.sqrt(np.where(regular, work[j, j], np.where(least[j] > NEGLIGIBLE, least[j], ZERO_FLOOR)))
        lower[j, j] = root if floor else root * regular
        lower[j + 1 :, j] = column = work[j + 1 :, j] * (regular / root)
        work[j + 1 :, j + 1 :] -= column[:, None] * column[None, :]
    return lower


def _inverse_by_cholesky(covariance: Array) -> Array:
    lower = _cholesky(covariance)
    solved = np.zeros_like(lower)  # becomes L⁻¹, row by row
    result = np.zeros_like(lower)
    for j in range(len(lower)):
        solved[j, j] = 1
        row = solved[j, : j + 1]
        row /= lower[j, j]
        solved[j + 1 :, : j + 1] -= lower[j + 1 :, j, None] * row[None]
        result[: j + 1, : j + 1] += row[:, None] * row[None, :]
    return np.ascontiguousarray(np.moveaxis(result, (0, 1), (-2, -1)))
