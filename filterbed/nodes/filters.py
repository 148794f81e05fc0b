"""Keeps `from filterbed.nodes.filters.local import Local` working, for users' filters that build on a built-in one.

Version 0.1 had the package `filterbed.filters` under this name.
"""

import importlib
import sys

from filterbed.filters import FILTERS
from filterbed.filters.base import Filter

__all__ = ["FILTERS", "Filter"]

_RELEASED_MODULES = (
    "base",
    "correlated_noise",
    "delay_prediction",
    "fading_consensus",
    "intersection",
    "local",
    "multirate",
    "relay",
    "soft_measurement",
)

for _name in _RELEASED_MODULES:
    _module = importlib.import_module(f"filterbed.filters.{_name}")
    sys.modules[f"{__name__}.{_name}"] = _module
    globals()[_name] = _module
