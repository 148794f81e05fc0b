"""What a node has to tell the coordinator beside its estimates and fates, gathered from one report to the next."""

from collections import defaultdict

import numpy as np

from filterbed.diagnostics import Code, Diagnostic
from filterbed.filters.outlier_gate import GateCounts
from filterbed.linalg import Array
from filterbed.protocol import messages
from filterbed.protocol.codec import to_bytes


class TelemetryBuffer:
    def __init__(self) -> None:
        self._gated = messages.Gated(0, 0)
        self._logged: defaultdict[str, dict[int, tuple[float, int]]] = defaultdict(dict)  # by name, then by step
        self._numbers: int | None = None  # None if no packet has been transmitted
        self._notices: list[str] = []
        self._noticed: set[str] = set()

    def add_gate_counts(self, gate_counts: GateCounts) -> None:
        self._gated = messages.Gated(
            self._gated.tested + gate_counts.tested, self._gated.rejected + gate_counts.rejected
        )

    def add_logged(self, k: int, values: dict[str, Array]) -> None:
        for name, by_trial in values.items():
            known = by_trial[~np.isnan(by_trial)]
            self._logged[name][k] = float(known.sum()), len(known)

    def add_numbers(self, numbers: int) -> None:
        self._numbers = (self._numbers or 0) + numbers

    def drop_numbers(self) -> None:
        """Those since the last report were not transmitted after all."""
        self._numbers = None

    def notice(self, code: Code, text: str, key: str | None = None) -> None:
        """Send the coordinator a diagnostic, unless the same was sent before."""
        if text not in self._noticed:
            self._noticed.add(text)
            self._notices.append(Diagnostic(code, text, key).tagged())

    def take(self) -> list[messages.Telemetry]:
        telemetry: list[messages.Telemetry] = [messages.Notice(text) for text in self._notices]
        if self._gated.tested:
            telemetry.append(self._gated)
        if self._numbers is not None:
            telemetry.append(messages.Traffic(self._numbers))
        for name, by_step in self._logged.items():
            steps = range(min(by_step), max(by_step) + 1)
            tallies = np.array([by_step.get(k, (0, 0)) for k in steps], float)
            telemetry.append(messages.Logged(name, steps.start, to_bytes(tallies)))
        self._notices.clear()
        self._gated = messages.Gated(0, 0)
        self._numbers = None
        self._logged.clear()
        return telemetry
