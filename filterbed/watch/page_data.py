"""What the page is told of a run: the scene once, and then frames. Arrays travel as base64, which keeps NaN."""

import base64
import math
import threading
from functools import cached_property
from typing import Any

from filterbed.coordinator.status import RunStatus
from filterbed.model.plan import NodePlan
from filterbed.model.positions import place_of_the_plant
from filterbed.results.recent_history import LOSS_WINDOW, RecentHistory
from filterbed.results.recorder import Recorder
from filterbed.watch.graph_layout import layout

_MOST_NOTES = 20


class Picture:
    """The run's thread sets `status` and adds notes, and the server's thread does the rest."""

    def __init__(self, recorder: Recorder, status: RunStatus) -> None:
        self.status = status
        self.folder = recorder.path
        self._name = recorder.prepared.name
        self._model = recorder.model
        self._log = recorder.live = RecentHistory(recorder.model)
        self._notes: list[str] = []
        self._lock = threading.Lock()

    @property
    def is_final(self) -> bool:
        return self.status["status"] not in ("joining", "running")

    def add_note(self, text: str) -> None:
        with self._lock:
            self._notes = [*self._notes, text][-_MOST_NOTES:]

    @cached_property
    def scene(self) -> dict[str, Any]:
        model, log = self._model, self._log
        plan = model.plan
        is_a_map = all(node.place for node in plan.nodes)
        places = [_fixed_place(node) for node in plan.nodes] if is_a_map else layout(model).tolist()
        return {
            "scenario": self._name,
            "filter": ", ".join(dict.fromkeys(each.label for each in plan.filters())),
            "folder": str(self.folder),
            "clock": plan.clock,
            "period": plan.period,
            "trials": plan.trials,
            "nodes": model.names,
            "links": [[link.sender, link.receiver] for link in model.links],
            "states": [plan.plant.states[state] for state in log.states],
            "allStates": len(plan.plant.states),
            "isMap": is_a_map,
            "places": places,
            "moving": list(log.geography.moving),
            "plantPlace": [log.states.index(state) for state in place_of_the_plant(plan)[:2]] if is_a_map else [],
            "noise": [_deviation(node) for node in plan.nodes],
            "span": log.span,
            "stride": log.stride,
            "lossWindow": LOSS_WINDOW,
        }

    def frame(self, points_known: int) -> dict[str, Any]:
        """For a browser that has had so many points."""
        status = self.status  # first, so that a final one comes with all its points
        recent = self._log.since(points_known)
        return {
            "status": status,
            "notes": self._notes,
            "count": recent.so_far,
            "points": [base64.b64encode(point).decode() for point in recent.points],
            "losses": base64.b64encode(recent.losses).decode(),
        }


def _fixed_place(node: NodePlan) -> list[float]:
    """Each point says where the nodes are that move."""
    x, y, *_ = [0.0 if isinstance(entry, str) else entry for entry in node.place or ()] + [0.0]
    return [x, y]


def _deviation(node: NodePlan) -> float:
    """Of its noisiest component, from which the page suggests the size of a disturbance; 1 if that varies."""
    variances = [row[i] for i, row in enumerate(node.R)]
    return math.sqrt(max((each for each in variances if not isinstance(each, str)), default=0) or 1)
