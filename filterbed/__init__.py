"""A test bed for distributed state estimation.

Names are imported on first use, so that a node process loads no table or plotting library.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from filterbed.api import compare, replay, report, run, sweep
    from filterbed.coordinator.result import Result, load
    from filterbed.errors import InputError, RunError
    from filterbed.experiments.study import Study
    from filterbed.nodes.filters.base import Filter, Packet
    from filterbed.scenario.values import Options

__all__ = [
    "Filter",
    "InputError",
    "Options",
    "Packet",
    "Result",
    "RunError",
    "Study",
    "compare",
    "load",
    "replay",
    "report",
    "run",
    "sweep",
]

_HOMES = {
    "Filter": "nodes.filters.base",
    "Packet": "nodes.filters.base",
    "Options": "scenario.values",
    "InputError": "errors",
    "RunError": "errors",
    "Result": "coordinator.result",
    "load": "coordinator.result",
    "Study": "experiments.study",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'filterbed' has no attribute '{name}'")
        return getattr(importlib.import_module(f"filterbed.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
