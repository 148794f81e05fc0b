"""Named tuples of arrays that pass between the plant, the sensors and the filters."""

from typing import NamedTuple

from filterbed.linalg import Array


class Estimate(NamedTuple):
    """A mean and its covariance."""

    x: Array  # [..., state]
    P: Array  # [..., state, state]


class Linearisation(NamedTuple):
    """A function's value and Jacobian, at one state or at one state per trial."""

    value: Array  # [..., output]
    jacobian: Array  # [..., output, state]; without the leading axes where it is the same at every state


class Expected(NamedTuple):
    """A measurement model linearised at an estimate. `H` and `noise` lack the leading axes if trials share them."""

    y: Array  # [..., component]: the reading itself, with NaN in components that cannot be used
    signal: Array  # [..., component]: h, before fading and bias, with each angle shifted by a multiple of 2π toward y
    H: Array  # [..., component, state]
    noise: Array  # [..., component, component]


class Interval(NamedTuple):
    """Lower and upper bounds, each [..., component]."""

    low: Array
    high: Array


class PlantOutput(NamedTuple):
    """The true states and the sensor readings of consecutive steps."""

    states: Array  # [step, trial, state]
    readings: list[Array]  # for each node: [step, trial, component], with NaN where there is no value
