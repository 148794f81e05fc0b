"""A link of limited capacity, behind a first-in first-out queue of limited length."""

from filterbed.network.bandwidth.base import Bandwidth
from filterbed.network.bandwidth.rate import SteadyRate
from filterbed.network.bandwidth.recorded import RecordedBandwidth

BANDWIDTHS: dict[str, type[Bandwidth]] = {"queue": SteadyRate, "trace": RecordedBandwidth}
