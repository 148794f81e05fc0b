"""Chooses the number of Runge-Kutta substeps for a nonlinear plant in continuous time.

The integration error is estimated by step doubling: by comparison with twice as many substeps.
"""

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

_MAX_SUBSTEPS = 256
# The tolerance is the larger of these fractions of the noise's standard deviation and of the state's change in a step.
_NOISE_TOLERANCE = 1e-4
_MOTION_TOLERANCE = 1e-7
# The pilot run depends on neither the seed nor the length of the scenario, so a replay chooses the same number.
_PILOT_PATHS = 6
_PILOT_STEPS = 64


def integration_error(plan: PlantPlan, plant: Plant, k: int, x: Array) -> float:
    """The largest error of one step from the states x [trial, state], as a multiple of the tolerance."""
    assert plant.f and plan.continuous
    finer = RungeKutta(plant.f, plan.continuous, 2 * plan.substeps).step(k, x, plant.input(k))
    deviations = np.sqrt(diagonal(plant.additive_noise(k, x[0])))
    tolerance = np.maximum(_NOISE_TOLERANCE * deviations, _MOTION_TOLERANCE * (np.abs(finer - x) + scales_of(plan).smooth))
    tolerance += 1e-12 * np.abs(x)  # rounding, far from the origin
    return float(np.nan_to_num(np.abs(plant.step(k, x) - finer) / tolerance, nan=np.inf).max())


def choose_substeps(plan: PlantPlan, programs: Programs) -> int:
    """Double the substeps until a few pilot paths are within the tolerance.

    The pilot run stops silently where the model fails. The real run reports that failure if it reaches it.
    """
    rng = generator(0, "substeps")
    plant = Plant(plan, programs)
    x = plant.x0 + apply(noise_factor(plant.P0), rng.standard_normal((_PILOT_PATHS, plant.size)))
    with np.errstate(all="ignore"):
        for k in range(_PILOT_STEPS):
            finer = plan
            while not _is_fine_enough(finer, plant, k, x):
                if finer.substeps >= _MAX_SUBSTEPS:
                    return _MAX_SUBSTEPS if _stays_finite(plant, k, x) else plan.substeps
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


def _stays_finite(plant: Plant, k: int, x: Array) -> bool:
    try:
        return bool((np.abs(plant.step(k, x)) < HUGE).all())
    except ModelError:
        return False
