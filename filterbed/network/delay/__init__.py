"""Delay models."""

from filterbed.network.delay.base import Delay
from filterbed.network.delay.exponential import Exponential
from filterbed.network.delay.fixed import Fixed
from filterbed.network.delay.normal import Normal
from filterbed.network.delay.pareto import Pareto
from filterbed.network.delay.recorded import RecordedDelay
from filterbed.network.delay.uniform import Uniform

DELAYS: dict[str, type[Delay]] = {
    "fixed": Fixed,
    "uniform": Uniform,
    "normal": Normal,
    "exponential": Exponential,
    "pareto": Pareto,
    "trace": RecordedDelay,
}
