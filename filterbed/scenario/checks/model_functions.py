"""Calls the user's model once before the run, so that a mistake in it is reported with its line."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from filterbed.diagnostics import Code
from filterbed.errors import ModelError, NoValue
from filterbed.inputs.document import Document, Key
from filterbed.linalg import Array
from filterbed.model.code import FunctionPlan
from filterbed.model.dynamics import near_the_start, scales_of
from filterbed.model.formula import Formula
from filterbed.model.function import StateFunction
from filterbed.model.model import Model
from filterbed.model.plan import Entries, Plan, PlantPlan
from filterbed.model.python_function import Programs, PythonFunction, Signature
from filterbed.model.scripted import scripted_reading, scripted_truth
from filterbed.model.substeps import choose_substeps
from filterbed.randomness import generator
from filterbed.scenario.resolve.node_settings import NodeSettings

_JACOBIAN_TOLERANCE = 1e-3  # as a share of the largest effect of any state on that output


def has_all_its_matrices(plant: PlantPlan) -> bool:
    """False if one was refused, so that no model can be built."""
    return (
        all([plant.A, plant.B, plant.Q, plant.x0, plant.P0])
        and len(plant.states) == len(plant.A)
        and plant.input != []
        and all(term.direction and term.weights for term in plant.nonlinearity)
        and all(term.G for term in plant.multiplicative)
    )


def count_outputs(h: FunctionPlan, programs: Programs, plant: PlantPlan, position: Entries | None) -> int:
    """Raises ModelError with the rest of a sentence about its key."""
    place = Formula("with its position", position, plant.states) if position else None
    function = PythonFunction("", h, programs, Signature(plant.states, scales_of(plant), 0, position=place))
    with np.errstate(all="ignore"):
        outputs = function.count_outputs(0, near_the_start(plant))
    if not outputs:
        raise ModelError(f"({h.label}) returned no value at step 0; where there is no reading, use sees")
    return outputs


def probed(document: Document, plan: Plan, settings: list[NodeSettings], programs: Programs) -> Plan:
    """The plan, which has no other mistake, with its substeps. A lack of a value at one state is left to the run."""
    model = Model(plan, programs)
    try:
        plant = model.plant
    except ModelError as error:
        document.add_problem(("plant", "f"), f"has no value: {error}")
        return plan
    with np.errstate(all="ignore"):
        probe = _Probe(document, plan.plant)
        probe.function(("plant", "f"), plant.f)
        probe.script(("plant", "truth"), scripted_truth(model))
        for node, written in enumerate(settings):
            if isinstance(plan.nodes[node].h, FunctionPlan) and plan.nodes[node].sees is None:
                probe.function(written.key("h"), model.sensor(node).h)
            if plan.nodes[node].sees is None:
                probe.script(written.key("read"), scripted_reading(model, node))
    if plant.integrator and not document.problems:
        return replace(plan, plant=replace(plan.plant, substeps=choose_substeps(plan.plant, programs)))
    return plan


class _Probe:
    def __init__(self, document: Document, plant: PlantPlan) -> None:
        self._document = document
        self._plant = plant
        self._probed: set[Key] = set()  # a default is called for the first node alone

    def function(self, key: Key, function: StateFunction | None) -> None:
        if isinstance(function, PythonFunction) and key not in self._probed:
            with self._reporting(key, function):
                self._compare_the_jacobian(key, function, near_the_start(self._plant))

    def script(self, key: Key, function: PythonFunction | None) -> None:
        if function and key not in self._probed:
            with self._reporting(key, function):
                function.draw(0, near_the_start(self._plant)[None], [generator(0, "probe")], may_be_missing=True)

    @contextlib.contextmanager
    def _reporting(self, key: Key, function: PythonFunction) -> Iterator[None]:
        self._probed.add(key)
        try:
            yield
        except NoValue:
            pass
        except ModelError as error:
            self._document.add_problem(key, str(error).removeprefix(f"{function.key} "))

    def _compare_the_jacobian(self, key: Key, function: PythonFunction, x: Array) -> None:
        brought = function.linearise(0, x).jacobian
        if not function.brings_a_jacobian:
            return
        measured = function.differences(0, x)
        scales = scales_of(self._plant)
        largest_effect = (np.abs(measured) * scales).max(axis=1, keepdims=True)
        wrong = np.abs(brought - measured) * scales > _JACOBIAN_TOLERANCE * largest_effect + 1e-12 * scales
        if wrong.any():
            output, state = np.argwhere(wrong)[0]
            self._document.warn(
                key,
                Code.WRONG_JACOBIAN,
                f"the jacobian of {function.key} looks wrong: it has {brought[output, state]:.4g} for entry {output} "
                f"by {self._plant.states[state]}, and differences give {measured[output, state]:.4g}, "
                f"{function.where(x)}",
            )
