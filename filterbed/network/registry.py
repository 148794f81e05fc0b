"""The registries of link faults and schedules: checking what a scenario says, and building it from the plan."""

from collections.abc import Mapping
from typing import Any

from filterbed.errors import InputError
from filterbed.inputs.document import Document, Key
from filterbed.inputs.validation import validate_kind
from filterbed.inputs.values import Duration, Options, kind_name
from filterbed.network.bandwidth import Bandwidth
from filterbed.network.delay import DELAYS
from filterbed.network.loss import LOSSES
from filterbed.network.schedules import SCHEDULES
from filterbed.network.trace import Trace

REGISTRIES: dict[str, Mapping[str, type[Options]]] = {
    "loss": LOSSES,
    "duplicate": LOSSES,
    "corrupt": LOSSES,
    "delay": DELAYS,
    "bandwidth": {"queue": Bandwidth},
    "schedule": SCHEDULES,
}

# What a bare value means: this kind, with the value as this option.
SHORTHANDS = {
    "loss": ("bernoulli", "probability"),
    "duplicate": ("bernoulli", "probability"),
    "corrupt": ("bernoulli", "probability"),
    "delay": ("fixed", "value"),
    "bandwidth": ("queue", "rate"),
}


def build(topic: str, resolved: dict[str, Any] | None) -> Any:
    """The model that a plan's entry describes, or None for no entry."""
    if resolved is None:
        return None
    options = dict(resolved)
    return REGISTRIES[topic][options.pop("kind")].model_validate(options)


class KindChecker:
    """Resolves entries for the plan, and gathers the traces that they name."""

    def __init__(self, document: Document, period: float | None, traces: dict[str, bytes]) -> None:
        self._document, self._period, self._traces = document, period, traces
        self._read: dict[tuple[Any, ...], str] = {}

    def __call__(self, topic: str, key: Key, value: Any) -> dict[str, Any] | None:
        kinds = REGISTRIES[topic]
        if isinstance(value, str) and kind_name(value) == "none":
            return None
        named = isinstance(value, str) and kind_name(value) in map(kind_name, kinds)
        short = topic in SHORTHANDS and not isinstance(value, dict) and not named
        if short:
            value = {"kind": SHORTHANDS[topic][0], SHORTHANDS[topic][1]: value}
        elif topic == "bandwidth" and isinstance(value, dict):
            value = {"kind": "queue"} | value
        found = validate_kind(_Unnested(self._document, key) if short else self._document, key, kinds, value)
        if found is None:
            return None
        kind, model = found
        for name, field in model:
            if isinstance(field, Duration) and field.is_time and self._period is None:
                place = key if short else (*key, name)
                self._document.complain(place, "is given in time, so the scenario needs a period")
        written = value if isinstance(value, dict) else {}
        resolved = {name: item for name, item in written.items() if item is not None} | {"kind": kind}
        if isinstance(model, Trace):
            resolved["file"] = self._trace(topic, (*key, "file"), model)
        if (
            short
            and topic != "bandwidth"
            and getattr(model, SHORTHANDS[topic][1]) in (0, Duration(0), Duration(0, True))
        ):
            return None
        return resolved

    def _trace(self, topic: str, key: Key, trace: Trace) -> str:
        path = self._document.data_file(key, trace.file)
        identity = (path, topic == "delay", repr(trace))
        if identity not in self._read:
            self._read[identity] = name = f"trace {len(self._traces)}"
            try:
                self._traces[name] = trace.read(path, self._period).astype("<f8").tobytes()
            except InputError as error:
                self._document.complain(key, f"cannot be used: {error}")
        return self._read[identity]


class _Unnested(Document):
    """Reports a mistake in a shorthand at the key that was written, not at the option it stands for."""

    def __init__(self, document: Document, key: Key) -> None:
        self._document, self._key = document, key

    def complain(self, key: Key, cause: str) -> None:
        self._document.complain(self._key, cause)
