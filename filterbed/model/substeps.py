"""How finely a nonlinear plant in continuous time is integrated. The error is judged against twice the substeps."""

from dataclasses import replace

import numpy as np

from filterbed.errors import ModelError
from filterbed.linalg import HUGE, Array, apply, diagonal, noise_factor
from filterbed.model.continuous import RungeKutta
from filterbed.model.dynamics import scales_of
from filterbed.model.plan import PlantPlan
from filterbed.model.plant import Plant
from filterbed.model.python_function import Programs
from filterbed.randomness import generator

FEWEST_SUBSTEPS = 2

_MOST_SUBSTEPS = 256
# The error of a step is tolerated up to the larger of these two.
_SHARE_OF_THE_NOISE = 1e-4
_SHARE_OF_THE_MOTION = 1e-7
# The trial run depends on neither the seed nor the length of the scenario, so a replay comes to the same number.
_PATHS = 6
_STEPS = 64


def integration_error(plan: PlantPlan, plant: Plant, k: int, x: Array) -> float:
    """Of a step from the states x [trial, state], as a multiple of what is tolerated."""
    assert plant.f and plan.continuous
    finer = RungeKutta(plant.f, plan.continuous, 2 * plan.substeps).step(k, x, plant.input(k))
    deviations = np.sqrt(diagonal(plant.additive_noise(k, x[0])))
    tolerated = np.maximum(
        _SHARE_OF_THE_NOISE * deviations, _SHARE_OF_THE_MOTION * (np.abs(finer - x) + scales_of(plan))
    )
    tolerated += 1e-12 * np.abs(x)  # rounding, far from the origin
    return float(np.nan_to_num(np.abs(plant.step(k, x) - finer) / tolerated, nan=np.inf).max())


def choose_substeps(plan: PlantPlan, programs: Programs) -> int:
    """Enough for a few trial paths. Those end where the model fails, which the run will report if it gets there."""
    rng = generator(0, "substeps")
    plant = Plant(plan, programs)
    x = plant.x0 + apply(noise_factor(plant.P0), rng.standard_normal((_PATHS, plant.size)))
    with np.errstate(all="ignore"):
        for k in range(_STEPS):
            finer = plan
            while not _is_fine_enough(finer, plant, k, x):
                if finer.substeps >= _MOST_SUBSTEPS:
                    return _MOST_SUBSTEPS if _has_a_value(plant, k, x) else plan.substeps
                finer = replace(finer, substeps=2 * finer.substeps)
                plant = Plant(finer, programs)
            plan = finer
            noise = apply(noise_factor(plant.additive_noise(k, x[0])), rng.standard_normal(x.shape))
            x = plant.step(k, x) + noise
    return plan.substeps


def _is_fine_enough(plan: PlantPlan, plant: Plant, k: int, x: Array) -> bool:
    try:
        return integration_error(plan, plant, k, x) <= 1
    except ModelError:  # substeps that are too long can overflow
        return False


def _has_a_value(plant: Plant, k: int, x: Array) -> bool:
    try:
        return bool((np.abs(plant.step(k, x)) < HUGE).all())
    except ModelError:
        return False
