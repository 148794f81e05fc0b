"""Arithmetic on stacks of small matrices. The leading axes are free: trials, neighbours, or none.

The result for one matrix never depends, beyond rounding, on the others in its stack.

For a few matrices the cost is that of calling numpy, so each function makes as few calls as it can. For many, the
cost is numpy's loop around each tiny matrix, so the functions work along the stack instead. That is fastest when the
trial axis, though it is indexed first, comes last in memory; they leave their results that way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A singular covariance has no inverse, so the pivots of its factorisation are raised to these floors: the first is
# relative to the variance on the diagonal, the second stands in where that variance is zero.
RELATIVE_FLOOR = 1e-10
ZERO_FLOOR = 1e-24
NEGLIGIBLE = 1e-200  # counts as zero, well before its inverse overflows

_MANY = 96  # matrices
_SMALL = 8  # rows


def _is_many(matrices: Array) -> bool:
    shape: tuple[int, ...] = matrices.shape
    return matrices.size >= _MANY * shape[-1] * shape[-2] and shape[-1] <= _SMALL


def stack(arrays: list[Array]) -> Array:
    """Arrays [trial, ...] as one array [array, trial, ...]."""
    if len(arrays[0]) < _MANY:
        return np.array(arrays)
    return np.array([array.T for array in arrays]).transpose(0, *range(arrays[0].ndim, 0, -1))


def apply(matrix: Array, vector: Array) -> Array:
    """M x, for one matrix or a stack of them."""
    result: Array
    if matrix.ndim == 2:
        result = matrix.dot(vector.T).T if vector.ndim == 2 else vector @ matrix.T
    else:
        result = np.einsum("...ij,...j->...i", matrix, vector) if _is_many(matrix) else np.matvec(matrix, vector)
    return result


def product(left: Array, right: Array) -> Array:
    """left @ right."""
    many = _is_many(left) or _is_many(right)
    result: Array = np.einsum("...ij,...jk->...ik", left, right) if many else left @ right
    return result


def weighted_sum(weights: Array, arrays: Array) -> Array:
    """Over the first axis of `arrays`, with weights [array, trial]."""
    if weights.shape[1] == 1:
        flat: Array = weights.T.dot(arrays.reshape(len(arrays), -1))
        return flat.reshape(arrays.shape[1:])
    result: Array = np.einsum("st,st...->t...", weights, arrays)
    return result


def outer(vector: Array) -> Array:
    """x x'."""
    result: Array = vector[..., :, None] * vector[..., None, :]
    return result


def norm(array: Array) -> float:
    """Of all entries together: NaN if any is."""
    flat = array.ravel("K")
    return math.sqrt(flat.dot(flat))


def trace(matrix: Array) -> Array:
    result: Array = np.add.reduce(matrix.diagonal(0, -2, -1), -1)
    return result


def symmetric(matrix: Array) -> Array:
    result: Array = matrix + matrix.mT
    result *= 0.5
    return result


def positive_part(matrix: Array) -> Array:
    """A symmetric matrix with its negative eigenvalues set to zero."""
    sizes, axes = np.linalg.eigh(matrix)
    return symmetric(axes * sizes.clip(min=0)[..., None, :] @ axes.mT)


def sandwich(outside: Array, inside: Array) -> Array:
    """M P M'."""
    result: Array
    if inside.size < _MANY and outside.size < _MANY:
        result = outside @ inside @ outside.mT
    elif outside.ndim == 2 and inside.ndim == 3 and _is_many(inside):
        result = (outside @ (outside @ np.ascontiguousarray(inside.T)).swapaxes(0, 1)).transpose(2, 0, 1)
    else:
        result = product(product(outside, inside), outside.mT)
    return result


def tabulated(function: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
    """A linear function from symmetric matrices to symmetric ones, as a single product, if the matrices are small."""
    if size > _SMALL:
        return function
    table = function(np.eye(size * size).reshape(-1, size, size)).reshape(size * size, -1).T.copy()

    def evaluate(matrices: Array) -> Array:
        result: Array = table.dot(matrices.T.reshape(size * size, -1)).reshape(matrices.shape[::-1]).T
        return result

    return evaluate


def inverse(covariance: Array) -> Array:
    """The inverse of a positive semidefinite matrix; see the floors above for a singular one."""
    size = covariance.shape[-1]
    if size == 1:
        return 1 / np.where(covariance > NEGLIGIBLE, covariance, ZERO_FLOOR)
    if not _is_many(covariance):
        try:
            result = np.linalg.inv(covariance)
        except np.linalg.LinAlgError:
            pass
        else:
            # Each product is at least 1, and below this limit no pivot can have reached its floor.
            products = (result * covariance).diagonal(0, -2, -1).ravel().tolist()
            if min(products, default=1) > 0.5 and sum(products) < 1e-3 / RELATIVE_FLOOR:
                return result
    return _inverse_by_factors(covariance)


def mahalanobis(covariance: Array, error: Array) -> Array:
    """e' P⁻¹ e, with the same floors as `inverse`."""
    lower, pivots = _factorise(covariance)
    whitened = np.moveaxis(error, -1, 0).copy()
    for j in range(len(lower) - 1):
        whitened[j + 1 :] -= lower[j + 1 :, j] * whitened[j]
    result: Array = (whitened**2 / pivots).sum(axis=0)
    return result


def noise_factor(covariance: Array) -> Array:
    """A lower triangular L with L L' = P. It is exact for a singular P and does not depend on LAPACK."""
    lower, pivots = _factorise(covariance, floor=False)
    unit = np.tril(np.moveaxis(lower, (0, 1), (-2, -1)), -1) + np.eye(len(lower))
    result: Array = unit * np.sqrt(np.moveaxis(pivots, 0, -1))[..., None, :]
    return result


def block_diagonal(blocks: list[Array]) -> Array:
    result = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result


def _factorise(covariance: Array, floor: bool = True) -> tuple[Array, Array]:
    """P = L D L' with a unit L, whose entries below the diagonal are returned with D. The matrix axes come first."""
    work = covariance.transpose(-2, -1, *range(covariance.ndim - 2)).copy()
    size = len(work)
    least = RELATIVE_FLOOR * work[range(size), range(size)]
    pivots = np.empty_like(least)
    for j in range(size):
        pivots[j], column = work[j, j], work[j + 1 :, j]
        if (singular := pivots[j] <= np.maximum(least[j], NEGLIGIBLE)).any():
            pivots[j] = np.where(singular, np.where(least[j] > NEGLIGIBLE, least[j], ZERO_FLOOR), pivots[j])
            column *= ~singular
        scaled = column / pivots[j]
        work[j + 1 :, j + 1 :] -= scaled[:, None] * column
        column[:] = scaled
        if not floor:
            pivots[j] *= ~singular
    return work, pivots


def _inverse_by_factors(covariance: Array) -> Array:
    """Grows the inverse from the last row and column upward, in the place of the factors."""
    work, pivots = _factorise(covariance)
    for j in reversed(range(len(work))):
        column = work[j + 1 :, j]
        work[j, j + 1 :] = row = -np.einsum("ik...,k...->i...", work[j + 1 :, j + 1 :], column)
        work[j, j] = 1 / pivots[j] - np.einsum("k...,k...->...", row, column)
        column[:] = row
    return work.transpose(*range(2, work.ndim), 1, 0)
