"""Positions for the run folder: the fixed ones for run.json, and a table for the nodes that move."""

import contextlib
from typing import Any

import numpy as np

from filterbed.errors import ModelError
from filterbed.linalg import Array
from filterbed.model.formula import Formula
from filterbed.model.model import Model
from filterbed.model.positions import AXES, moves, plant_position_states, position_states
from filterbed.results.reported_steps import ReportedSteps


class Positions:
    """Evaluates the positions of the plant and the nodes."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._fixed: dict[str, list[float]] = {}
        self.moving: dict[int, Formula] = {}  # by node
        for number, node in enumerate(model.plan.nodes):
            place = node.place or ()
            if moves(node):
                self.moving[number] = Formula(f"nodes[{number}].position", place, model.plan.plant.states)
            elif place:
                self._fixed[node.name] = list(map(float, place))

    def index(self) -> dict[str, Any]:
        """The `places` entry of run.json. A position is a list of coordinates, or of the states that hold them."""
        plan = self._model.plan

        def named(states: list[int]) -> list[str]:
            return [plan.plant.states[i] for i in states]

        by_node = {node.name: named(position_states(node, plan.plant)) for node in plan.nodes}
        return {
            "plant": named(plant_position_states(plan)),
            "nodes": self._fixed | {name: states for name, states in by_node.items() if states},
            "moving": [plan.nodes[node].name for node in self.moving],
            "jammers": [list(each.position) for each in self._model.fault_index.jammers.all if each.position],
        }

    def positions(self, reported: ReportedSteps) -> Array:
        """The moving nodes' positions as [step, recorded trial, moving node, axis], with NaN where undefined."""
        truth = reported.truth[:, : self._model.recorded_trials(reported.chunk.trials)]
        return np.array([self.positions_at(k, states) for k, states in zip(reported.chunk.steps, truth, strict=True)])

    def positions_at(self, k: int, truth: Array) -> Array:
        """The positions [trial, moving node, axis] at step k, given the truth [trial, state]."""
        positions = np.full((len(truth), len(self.moving), len(AXES)), np.nan)
        for column, formula in enumerate(self.moving.values()):
            with contextlib.suppress(ModelError):  # the plant reports the error if a sensor needs this position
                place = formula.value(k, truth)
                positions[:, column, : place.shape[-1]] = place
        return positions
