"""The built-in filters, one to a file."""

from filterbed.nodes.filters.base import Filter
from filterbed.nodes.filters.correlated_noise import CorrelatedNoise
from filterbed.nodes.filters.delay_prediction import DelayPrediction
from filterbed.nodes.filters.fading_consensus import FadingConsensus
from filterbed.nodes.filters.intersection import Intersection
from filterbed.nodes.filters.local import Local
from filterbed.nodes.filters.multirate import Multirate
from filterbed.nodes.filters.relay import Relay
from filterbed.nodes.filters.soft_measurement import SoftMeasurement

FILTERS: dict[str, type[Filter]] = {
    "local": Local,
    "intersection": Intersection,
    "relay": Relay,
    "fading_consensus": FadingConsensus,
    "soft_measurement": SoftMeasurement,
    "correlated_noise": CorrelatedNoise,
    "multirate": Multirate,
    "delay_prediction": DelayPrediction,
}
