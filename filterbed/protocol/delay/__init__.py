"""Delay models."""

from filterbed.protocol.delay.base import Delay
from filterbed.protocol.delay.exponential import Exponential
from filterbed.protocol.delay.fixed import Fixed
from filterbed.protocol.delay.normal import Normal
from filterbed.protocol.delay.pareto import Pareto
from filterbed.protocol.delay.recorded import RecordedDelay
from filterbed.protocol.delay.uniform import Uniform

DELAYS: dict[str, type[Delay]] = {
    "fixed": Fixed,
    "uniform": Uniform,
    "normal": Normal,
    "exponential": Exponential,
    "pareto": Pareto,
    "trace": RecordedDelay,
}
