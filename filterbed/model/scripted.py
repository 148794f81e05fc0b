"""The user's Python in place of the simulation. It is kept apart from the model, since no filter may see it."""

from filterbed.model.dynamics import scales_of
from filterbed.model.model import Model
from filterbed.model.python_function import PythonFunction, Signature


def scripted_truth(model: Model) -> PythonFunction | None:
    plant = model.plan.plant
    if plant.truth is None:
        return None
    signature = Signature(plant.states, scales_of(plant), len(plant.states))
    return PythonFunction("plant.truth", plant.truth, model.programs, signature)


def scripted_reading(model: Model, node: int) -> PythonFunction | None:
    plant, own = model.plan.plant, model.plan.nodes[node]
    if own.read is None:
        return None
    signature = Signature(plant.states, scales_of(plant), own.size, position=model.sensor(node).position)
    return PythonFunction(f"nodes[{node}].read", own.read, model.programs, signature)
