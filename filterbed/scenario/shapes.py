"""Gives written matrices their size, and checks them at every step of the run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key
from filterbed.inputs.values import Entry, MatrixText
from filterbed.linalg import Array
from filterbed.model.model import Varying

Size = tuple[int, str] | None  # a required size and the reason for it, or None where any will do


def covariance_flaw(values: Array) -> tuple[int, str] | None:
    """The first matrix of a stack that is no covariance, and what is wrong with it."""
    deviations = np.sqrt(np.abs(values.diagonal(0, -2, -1)))
    deviations = np.where(deviations > 0, deviations, 1e-150)
    with np.errstate(all="ignore"):
        scaled = np.clip(values / deviations[:, :, None] / deviations[:, None, :], -2, 2)
    uneven = np.abs(values - values.mT) > 1e-9 * (np.abs(values) + deviations[:, :, None] * deviations[:, None])
    if uneven.any():
        at, i, j = np.argwhere(uneven)[0]
        found = f"row {i + 1}, column {j + 1} is {values[at, i, j]:g} but its mirror is {values[at, j, i]:g}"
        return int(at), f"is not symmetric: {found}"
    negative = np.linalg.eigvalsh(scaled)[:, 0] < -1e-9
    if negative.any():
        at = int(np.argmax(negative))
        return (at, f"is not positive semidefinite: it has the eigenvalue {np.linalg.eigvalsh(values[at])[0]:.3g}")
    return None


class Shapes:
    """Each method returns plain entries for the plan, or complains and returns None."""

    def __init__(self, document: Document, steps: int) -> None:
        self._document = document
        self._steps = steps
        self._work = self._entries = 0
        self._verdicts: dict[tuple[int, int, bool], str | None] = {}

    def matrix(
        self, key: Key, text: MatrixText, rows: Size, columns: Size, covariance: bool = False
    ) -> list[list[Entry]] | None:
        size = (rows or columns or (1, ""))[0]
        shape = text.shape or (size, size)
        for found, wanted, noun in zip(shape, (rows, columns), ("row", "column"), strict=True):
            if found > limits.DIMENSION:
                return self._refuse(key, f"has {found:,} {noun}s; the limit is {limits.DIMENSION}")
            if wanted and found != wanted[0]:
                hint = ""
                if text.shape is None:
                    hint = "; a number stands for a square matrix, so write the rows out"
                elif shape == (1, wanted[0]):
                    hint = "; a flat list is one row, so write a column as [[a], [b]]"
                return self._refuse(key, f"has {counted(found, noun)}, but {wanted[1]}{hint}")
        if covariance and shape[0] != shape[1]:
            return self._refuse(key, f"must be square, not {shape[0]} by {shape[1]}")
        self._entries += shape[0] * shape[1]
        if self._entries > limits.MATRIX_ENTRIES:
            self._refuse(key, f"takes the scenario past {limits.MATRIX_ENTRIES:,} matrix entries")
            self._document.stop_on_problems()
        entries = text.expand(size)
        shared = (hash(repr(text)), size, covariance)  # a default is checked once, not for each node
        if shared not in self._verdicts:
            self._verdicts[shared] = self._flaw(Varying(entries), covariance)
        flaw = self._verdicts[shared]
        return self._refuse(key, flaw) if flaw else entries

    def vector(self, key: Key, entries: list[Entry] | list[float], size: Size) -> list[Entry] | None:
        """A single entry stands for that entry everywhere."""
        if size and len(entries) not in (1, size[0]):
            return self._refuse(key, f"has {len(entries)} entries, but {size[1]}")
        full = list(entries) * (size[0] if size and len(entries) == 1 else 1)
        flaw = self._flaw(Varying(full), covariance=False)
        return self._refuse(key, flaw) if flaw else full

    def afford(self, work_per_step: int) -> bool:
        self._work += work_per_step * self._steps
        return self._work <= limits.EXPRESSION_WORK

    def _refuse(self, key: Key, cause: str) -> list[Any] | None:
        self._document.complain(key, cause)
        return None

    def _stretches(self, varying: Varying) -> Iterator[range]:
        steps = self._steps if varying.varies else 1
        length = max(1, 500_000 // int(np.prod(varying.shape)))
        return (range(start, min(start + length, steps)) for start in range(0, steps, length))

    def _flaw(self, varying: Varying, covariance: bool) -> str | None:
        operations = sum(term.operations for _, term in varying.expressions)
        if operations and not self.afford(operations + int(np.prod(varying.shape)) * (10 if covariance else 1)):
            return f"takes the expressions past {limits.EXPRESSION_WORK:,} operations over the run"
        for steps in self._stretches(varying):
            values = varying.over(steps)
            if not (np.abs(values) < 1e300).all():
                at, *place = np.argwhere(~(np.abs(values) < 1e300))[0]
                where = "entry {}" if len(place) == 1 else "row {}, column {}"
                return f"has no finite value in {where.format(*(i + 1 for i in place))} at k = {steps[at]}"
            if covariance and (flaw := covariance_flaw(values)):
                return flaw[1] + (f" at k = {steps[flaw[0]]}" if varying.varies else "")
        return None
