"""Gives written matrices their size, and checks them at every step of the run."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filterbed.covariance import lowest_scaled_eigenvalue, nearest_covariance
from filterbed.diagnostics import Code
from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key, key_text
from filterbed.inputs.matrices import MatrixText, Shape
from filterbed.inputs.scalars import LARGEST
from filterbed.linalg import Array, diagonal, outer
from filterbed.model.plan import Entries, Rows
from filterbed.model.time_varying import Varying

IDENTITY = MatrixText("identity", [[1.0]])
TOO_MUCH_WORK = f"takes the expressions past {limits.EXPRESSION_WORK:,} operations over the run"

_ENTRIES_AT_ONCE = 500_000  # when a matrix is evaluated over all steps

# How far below zero the eigenvalues of a covariance's correlations may be. A singular one that was typed with a few
# digits is a little indefinite.
_EXACT = 1e-9  # up to here it is left as it is
_UNNOTICEABLE = 1e-6  # up to here it is taken without a word; this is the limit for one that varies
_ROUNDED = 1e-3  # up to here a constant one is replaced, with a note: four digits


class Size(NamedTuple):
    """The length that an axis must have. None in its place means that any will do."""

    length: int
    reason: str  # to follow "but"


def one_for_each(count: int, noun: str, subject: str) -> Size | None:
    """With a reason such as "the plant has 3 states". A count of 0 is one that a mistake has left unknown."""
    if count == 0:
        return None
    return Size(count, f"{subject} {counted(count, noun)}")


class Flaw(NamedTuple):
    position: int  # in a stack of matrices
    cause: str


def covariance_flaw(matrices: Array, tolerance: float = _UNNOTICEABLE) -> Flaw | None:
    """The first of [matrix, row, column] that is no covariance. The units of its rows do not matter."""
    deviations = np.sqrt(np.abs(diagonal(matrices)))
    deviations = np.where(deviations > 0, deviations, 1e-150)
    uneven = np.abs(matrices - matrices.mT) > 1e-9 * (np.abs(matrices) + outer(deviations))
    if uneven.any():
        at, i, j = np.argwhere(uneven)[0]
        found = f"row {i + 1}, column {j + 1} is {matrices[at, i, j]:g} but its mirror is {matrices[at, j, i]:g}"
        return Flaw(int(at), f"is not symmetric: {found}")
    negative = lowest_scaled_eigenvalue(matrices) < -tolerance
    if negative.any():
        at = int(np.argmax(negative))
        lowest = np.linalg.eigvalsh(matrices[at])[0]
        return Flaw(at, f"is not positive semidefinite: it has the eigenvalue {lowest:.3g}")
    return None


class Shapes:
    """Each method returns plain entries for the plan, or complains and returns none at all."""

    def __init__(self, document: Document, steps: int) -> None:
        self._document = document
        self._steps = steps
        self._work = 0
        self._entries = 0
        # So that a default is checked once, and not for each node.
        self._flaws: dict[int, str | None] = {}
        self._mended: dict[int, Rows | None] = {}

    def sized(
        self, key: Key, text: MatrixText, rows: Size | None, columns: Size | None, covariance: bool = False
    ) -> Rows:
        """With no look at its values."""
        either = rows or columns
        size = either.length if either else 1  # for a multiple of the identity
        shape = text.shape or Shape(size, size)
        flaw = _misfit(text, shape, rows, columns)
        if not flaw and covariance and shape.rows != shape.columns:
            flaw = f"must be square, not {shape.rows} by {shape.columns}"
        if flaw:
            self._document.add_problem(key, flaw)
            return []

        self._entries += shape.rows * shape.columns
        if self._entries > limits.MATRIX_ENTRIES:
            self._document.add_problem(key, f"takes the scenario past {limits.MATRIX_ENTRIES:,} matrix entries")
            self._document.stop_on_problems()
        return text.expand(size)

    def matrix(
        self, key: Key, text: MatrixText, rows: Size | None, columns: Size | None, covariance: bool = False
    ) -> Rows:
        entries = self.sized(key, text, rows, columns, covariance)
        if not entries:
            return []
        identity = hash((repr(text), len(entries), covariance))
        if identity not in self._flaws:
            self._flaws[identity] = self._flaw(Varying(entries), covariance)
        if flaw := self._flaws[identity]:
            self._document.add_problem(key, flaw)
            return []
        if covariance and identity not in self._mended:
            self._mended[identity] = self._without_rounding(key, Varying(entries))
        return self._mended.get(identity) or entries

    def vector(self, key: Key, entries: Entries, size: Size | None) -> Entries:
        """A single entry stands for that entry everywhere."""
        full = list(entries)
        if size and len(entries) == 1:
            full *= size.length
        if size and len(full) != size.length:
            self._document.add_problem(key, f"has {len(entries)} entries, but {size.reason}")
            return []
        if flaw := self._flaw(Varying(full), covariance=False):
            self._document.add_problem(key, flaw)
            return []
        return full

    def afford(self, work_in_a_step: int) -> bool:
        """Charge the work to the scenario, and say whether it is still within its limit."""
        self._work += work_in_a_step * self._steps
        return self._work <= limits.EXPRESSION_WORK

    def _flaw(self, varying: Varying, covariance: bool) -> str | None:
        if varying.varies:
            operations = sum(term.operations for _, term in varying.expressions)
            work_for_an_entry = 10 if covariance else 1
            if not self.afford(operations + math.prod(varying.shape) * work_for_an_entry):
                return TOO_MUCH_WORK
        for steps in self._steps_in_parts(varying):
            values = varying.over(steps)
            not_finite = ~(np.abs(values) < LARGEST)
            if not_finite.any():
                at, *place = np.argwhere(not_finite)[0]
                return f"has no finite value in {_place_text(place)} at k = {steps[at]}"
            if covariance and (flaw := covariance_flaw(values, _UNNOTICEABLE if varying.varies else _ROUNDED)):
                when = f" at k = {steps[flaw.position]}" if varying.varies else ""
                return flaw.cause + when
        return None

    def _without_rounding(self, key: Key, covariance: Varying) -> Rows | None:
        """The nearest covariance, if this one is a little indefinite."""
        if covariance.varies:
            return None
        shortfall = -lowest_scaled_eigenvalue(covariance(0))
        if shortfall <= _EXACT:
            return None
        if shortfall > _UNNOTICEABLE:
            self._document.warn(
                key,
                Code.ROUNDED_COVARIANCE,
                f"{key_text(key)} is not quite positive semidefinite. It is taken for a singular covariance that was "
                f"rounded, and changed by up to {shortfall:.1g} of its variances; more digits avoid that",
            )
        rows: Rows = nearest_covariance(covariance(0)).tolist()
        return rows

    def _steps_in_parts(self, varying: Varying) -> Iterator[range]:
        steps = range(self._steps if varying.varies else 1)
        length = max(1, _ENTRIES_AT_ONCE // math.prod(varying.shape))
        return (steps[first : first + length] for first in steps[::length])


def _misfit(text: MatrixText, shape: Shape, rows: Size | None, columns: Size | None) -> str | None:
    for found, wanted, noun in ((shape.rows, rows, "row"), (shape.columns, columns, "column")):
        if found > limits.DIMENSION:
            return f"has {found:,} {noun}s; the limit is {limits.DIMENSION}"
        if wanted and found != wanted.length:
            cause = f"has {counted(found, noun)}, but {wanted.reason}"
            if text.shape is None:
                cause += "; a number stands for a square matrix, so write the rows out"
            elif shape == Shape(1, wanted.length):
                cause += "; a flat list is one row, so write a column as [[a], [b]]"
            return cause
    return None


def _place_text(place: list[int]) -> str:
    if len(place) == 1:
        return f"entry {place[0] + 1}"
    return f"row {place[0] + 1}, column {place[1] + 1}"
