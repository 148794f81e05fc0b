"""Notices when a run asks more of double precision than it has.

Rounding changes a number in its 16th digit. That does harm only where a sensor could tell the difference, so each state
is measured against its resolution: the least variance to which any one reading pins it down.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from filterbed.covariance import lowest_scaled_eigenvalue
from filterbed.diagnostics import Code, Diagnostic
from filterbed.errors import ModelError
from filterbed.filters import FILTERS
from filterbed.filters.base import PublishedFilter
from filterbed.filters.consensus_base import StandardFilter
from filterbed.linalg import Array, diagonal
from filterbed.model.array_types import Estimate
from filterbed.model.model import Model
from filterbed.model.substeps import integration_error
from filterbed.results.reported_steps import ReportedSteps

_DIGITS = 1e13  # the largest ratio that leaves three digits for the smaller number
_SCREEN = 1e-2  # a stretch is looked at closely if its variances come within this share of a limit
_SMALLER_PRIOR = "A smaller P0 helps, or leaving out a state that no sensor sees"

_EVERY = 16  # steps
_TRIALS = 8
_NOTICEABLE = 100  # times the error for which the substeps were chosen


class _Limits(NamedTuple):
    """On a variance, or on a state's square, as a multiple of that state's resolution."""

    near_singular: float  # if the covariance's condition number is above this too
    any: float
    from_the_origin: float = _DIGITS**2


_OF_SQUARE_ROOTS = _Limits(_DIGITS, _DIGITS**2)
_OF_THE_PAPERS = _Limits(1e9, _DIGITS)  # their equations stand as published, with inverses that cost digits
_OF_INFORMATION_VECTORS = _OF_THE_PAPERS._replace(from_the_origin=1e18)  # P⁻¹ x costs further ones far from the origin


class PrecisionCheck:
    """It keeps the first sign of each kind."""

    def __init__(self, model: Model) -> None:
        self._model = model.believed
        self._found: dict[str, str] = {}  # by kind
        built_in = [FILTERS[filter.kind] for filter in model.plan.filters() if filter.kind in FILTERS]
        self._limits = _OF_SQUARE_ROOTS
        if any(issubclass(filter, PublishedFilter) for filter in built_in):
            self._limits = _OF_THE_PAPERS
        if any(issubclass(filter, StandardFilter) for filter in built_in):
            self._limits = _OF_INFORMATION_VECTORS

    def diagnostics(self) -> list[Diagnostic]:
        return [Diagnostic(Code.PRECISION_LOSS, f"beyond double precision: {text}") for text in self._found.values()]

    def add(self, reported: ReportedSteps) -> None:
        with contextlib.suppress(ModelError):  # it asks the model at states that no filter has
            self._add(reported)

    def _add(self, reported: ReportedSteps) -> None:
        model, chunk = self._model, reported.chunk
        x, P = reported.estimates, reported.covariances
        largest_x = np.nan_to_num([np.fmax.reduce(np.abs(x[..., i]), axis=None) for i in range(model.plant.size)])
        an_estimate = _an_estimate(x)
        resolution = self._resolution(chunk.steps, an_estimate)
        if "origin" not in self._found and (largest_x**2 > self._limits.from_the_origin * resolution).any():
            self._name_the_far_state(reported, resolution)

        if chunk.block == 0 and chunk.steps.start == 0:
            self._look_at(0, self._first_covariances()[:, None], resolution)
        largest_P = np.diag(np.nan_to_num([np.fmax.reduce(P[..., i, i], axis=None) for i in range(len(largest_x))]))
        typical_x = largest_x if model.plant.is_linear else an_estimate
        predicted = [model.plant.predict(k, typical_x, largest_P).P for k in chunk.steps[:2]]
        could_matter = diagonal(np.array([largest_P, *predicted])) > _SCREEN * self._limits.near_singular * resolution
        if "covariance" not in self._found and could_matter.any():
            for row, k in enumerate(chunk.steps):
                estimates = Estimate(np.nan_to_num(x[:, row]), np.nan_to_num(P[:, row]))
                self._look_at(k, estimates.P, resolution)
                if k + 1 < model.steps:
                    self._look_at(k + 1, model.plant.predict(k, *estimates).P, resolution)

    def _first_covariances(self) -> Array:
        """[node, state, state], with zeros for the states that a node leaves out."""
        model = self._model
        P = np.zeros((len(model.nodes), model.plant.size, model.plant.size))
        for node in model.nodes:
            P[node][np.ix_(model.states_of(node), model.states_of(node))] = model.start(node).P
        return P

    def _resolution(self, steps: range, x: Array) -> Array:
        """[state]; infinite for one that only exact sensors see, or none. A sensor may be blind at a single step."""
        information = np.zeros(len(x))
        for sensor in self._model.sensors:
            for k in steps[: 2 if sensor.H.varies else 1]:
                if sensor.view and not sensor.is_linear and not sensor.view.value(k, x)[0]:
                    continue
                noise = sensor.R(k, x).diagonal()
                H = sensor.linearise(k, x).jacobian
                information = np.fmax(information, (H**2 / np.where(noise > 0, noise, np.inf)[:, None]).max(axis=0))
        result: Array = 1 / information
        return result

    def _name_the_far_state(self, reported: ReportedSteps, resolution: Array) -> None:
        too_far = reported.estimates**2 > self._limits.from_the_origin * resolution
        row, node, trial, state = np.argwhere(too_far.swapaxes(0, 1))[0]
        value = reported.estimates[node, row, trial, state]
        self._found["origin"] = (
            f"at step {reported.chunk.steps[row]}, node {self._model.names[node]} has "
            f"{self._model.plant.states[state]} = {value:.3g}, and a sensor reads "
            f"it to {resolution[state] ** 0.5:.2g}. Rounding may spoil the results from there on; keep the state "
            "nearer to its origin"
        )

    def _look_at(self, k: int, P: Array, resolution: Array) -> None:
        """`P` is [node, trial, state, state]."""
        ratios = (diagonal(P) / resolution).max(axis=-1)
        suspect = ratios > self._limits.near_singular
        if "covariance" in self._found or not suspect.any():
            return
        is_lost = ratios[suspect] > self._limits.any
        with_unit_variances = P[suspect] + np.eye(len(resolution)) * (diagonal(P[suspect]) == 0)[..., None]
        is_lost |= np.abs(lowest_scaled_eigenvalue(with_unit_variances)) < 1 / self._limits.near_singular
        if is_lost.any():
            node, trial = np.argwhere(suspect)[is_lost][0]
            self._found["covariance"] = (
                f"at step {k}, the covariance of node {self._model.names[node]} is {ratios[node, trial]:.1e} times the "
                f"noise of a sensor, and rounding may spoil the results from there on. {_SMALLER_PRIOR}"
            )


def _an_estimate(x: Array) -> Array:
    """[state], from [node, step, trial, state]: for each state, that of the first node that has one."""
    of_each_node = x[:, 0, 0]
    first_node = np.argmax(~np.isnan(of_each_node), axis=0)  # [state]
    result: Array = np.nan_to_num(of_each_node[first_node, range(x.shape[-1])])
    return result


class IntegrationCheck:
    """Notices when a plant in continuous time goes where its substeps are too long.

    The truth and the filters are integrated alike, so no metric would show it.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.diagnostics: list[Diagnostic] = []

    def add(self, reported: ReportedSteps) -> None:
        model = self._model
        if self.diagnostics or not model.plant.integrator:
            return
        for k, truth in zip(reported.chunk.steps, reported.truth, strict=True):
            if k % _EVERY or np.isnan(truth).any():
                continue
            with contextlib.suppress(ModelError):  # between the points of the run's own integration
                if integration_error(model.plan.plant, model.plant, k, truth[:_TRIALS]) > _NOTICEABLE:
                    text = (
                        f"plant.f is not integrated accurately at step {k}: {model.plan.plant.substeps} substeps of "
                        "Runge-Kutta are too few there. A shorter period helps; `every` keeps the sensors' rate"
                    )
                    self.diagnostics.append(Diagnostic(Code.INTEGRATION_ERROR, text, "plant.f"))
                    return
