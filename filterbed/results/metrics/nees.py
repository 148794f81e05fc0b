"""The NEES of reported covariances. A matrix that is no covariance has none, and is named."""

from typing import NamedTuple

import numpy as np

from filterbed.covariance import is_indefinite
from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import brief, counted
from filterbed.linalg import Array, diagonal, factorise, mahalanobis
from filterbed.protocol.chunks import Chunk
from filterbed.results.metrics.scoring import ScoredAlike, restricted_to

_ASYMMETRIC = 1e-3  # relative to the variances, and above anything that rounding in a filter's arithmetic leaves
_ROUNDING = 1e-13  # an error below this share of the state is no filter's fault, even if it claims to be exact
_MOST_TRIALS_FOR_ALL_NODES = 64  # with more, the work is done node by node, in smaller arrays


class _Flaw(NamedTuple):
    step: int
    trial: int
    node: int
    cause: str


class NeesCheck:
    def __init__(self, nodes: int) -> None:
        self._first_flaw: _Flaw | None = None
        self._flaws = np.zeros(nodes, int)  # over all steps and trials

    def nees(self, chunk: Chunk, group: ScoredAlike, truth: Array, error: Array, P: Array) -> tuple[Array, Array]:
        """The NEES [node, step, trial], and whether any trial's matrix is no covariance [node, step].

        `truth` is [step, trial, state], and `error` and `P` are [node, step, trial, ...] for the nodes of the group.
        """
        truth, error = restricted_to(truth, group.scored, -1), restricted_to(error, group.scored, -1)
        P = restricted_to(P, group.own, -2, -1)
        scored = [group.own.index(state) for state in group.scored]
        least = (_ROUNDING * np.fmax.reduce(np.abs(truth), axis=0).T[:, None, None]) ** 2  # [state, 1, 1, trial]
        nees = np.empty(error.shape[:3])
        flawed = np.empty(error.shape[:3], bool)
        together = len(P) if len(chunk.trials) <= _MOST_TRIALS_FOR_ALL_NODES else 1
        for first in range(0, len(P), together):
            nodes = slice(first, first + together)
            factors = factorise(P[nodes])
            flawed[nodes] = _is_asymmetric(P[nodes]) | is_indefinite(P[nodes], factors)
            if len(scored) < P.shape[-1]:
                factors = factorise(restricted_to(P[nodes], scored, -2, -1))
            nees[nodes] = mahalanobis(factors, error[nodes], least) / len(scored)
        if flawed.any():
            self._remember(chunk, group.rows, P, flawed)
        return nees, np.count_nonzero(flawed, axis=2) > 0

    def diagnostics(self, titles: list[str]) -> list[Diagnostic]:
        """`titles` are those of the nodes, for a sentence."""
        if self._first_flaw is None:
            return []
        step, trial, node, cause = self._first_flaw
        text = f"{titles[node]} reported a covariance that is {cause} at step {step}, in trial {trial}"
        if (total := int(self._flaws.sum())) > 1:
            text += f"; {counted(total, 'such report')} came from {brief(titles[i] for i in self._flaws.nonzero()[0])}"
        text += ". There is no NEES for those, and their bound means nothing"
        return [Diagnostic(Code.INVALID_COVARIANCE, text)]

    def _remember(self, chunk: Chunk, nodes: list[int], P: Array, flawed: Array) -> None:
        self._flaws[nodes] += flawed.sum(axis=(1, 2))
        row, trial, node = np.argwhere(flawed.transpose(1, 2, 0))[0].tolist()
        cause = "not positive semidefinite"
        if _is_asymmetric(P[node, row, trial]):
            cause = "not symmetric, and so not positive semidefinite"
        flaw = _Flaw(chunk.steps[row], chunk.trials[trial], nodes[node], cause)
        self._first_flaw = min(self._first_flaw or flaw, flaw)


def _is_asymmetric(P: Array) -> Array:
    variances = diagonal(P)
    asymmetric = np.zeros(P.shape[:-2], bool)
    for row in range(1, P.shape[-1]):
        difference = P[..., row, :row] - P[..., :row, row]
        if difference.any():
            allowed = _ASYMMETRIC**2 * np.abs(variances[..., :row] * variances[..., row, None])
            asymmetric |= (difference**2 > allowed).any(axis=-1)
    return asymmetric
