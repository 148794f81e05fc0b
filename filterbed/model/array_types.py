"""The pairs of arrays that the plant, the sensors and the filters hand to each other."""

from typing import NamedTuple

from filterbed.linalg import Array


class Estimate(NamedTuple):
    """A mean and its covariance."""

    x: Array  # [..., state]
    P: Array  # [..., state, state]


class Linearisation(NamedTuple):
    """A function of the state, at one state or at one for each trial."""

    value: Array  # [..., output]
    jacobian: Array  # [..., output, state]; without the leading axes where it is the same at every state


class Expected(NamedTuple):
    """What a sensor should read, by an estimate. The last two lack the leading axes where all trials share them."""

    y: Array  # the reading itself, with NaN where it is of no use
    signal: Array  # [..., component]: h, before fading and bias, with each angle moved by whole turns toward y
    H: Array  # [..., component, state]
    noise: Array  # [..., component, component]


class Interval(NamedTuple):
    low: Array
    high: Array


class PlantOutput(NamedTuple):
    """For some consecutive steps."""

    states: Array  # [step, trial, state]
    readings: list[Array]  # for each node: [step, trial, component], with NaN where there is no value
