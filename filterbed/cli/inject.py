"""`filterbed inject`: finds a running coordinator and asks it for a fault."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filterbed.errors import InputError
from filterbed.inputs.scalars import match_kind
from filterbed.inputs.yaml_reader import read_value
from filterbed.protocol.remote_control import Answer, Remote
from filterbed.results.storage.folder import RESULTS, RUN_FILE, read_json

_USAGE = {
    "cut": "cut FROM TO",
    "degrade": "degrade FROM TO loss=0.5 delay=30ms (any of loss, delay, duplicate, corrupt, bandwidth)",
    "partition": "partition A,B C,D",
    "crash": "crash NODE",
    "sensor": "sensor NODE MODE (silent; stuck; drift rate=0.1; or outliers size=5)",
    "tamper": "tamper NODE MODE value=2 (the mode is offset, scale, noise or replay)",
    "jam": "jam power=10 position=30,40 (the power is in dBm; give a position if the nodes have one)",
    "heal": "heal, or heal NUMBER with a number from `filterbed inject status`",
    "status": "status",
}


class Request(NamedTuple):
    """A parsed action, and the call that sends it to the coordinator."""

    action: str
    ask: Callable[[Remote], Answer]


def request_from_words(action: str, words: list[str], both_ways: bool, duration: str | None) -> Request:
    """Parse the command's arguments, or raise InputError with its usage. A duration of 0 means until healed."""
    try:
        action = match_kind(action, _USAGE)
    except ValueError as error:
        raise InputError(f"the action {error}") from None
    match action, words:
        case "status", []:
            return Request(action, Remote.status)
        case "heal", []:
            return Request(action, Remote.heal)
        case "heal", [number] if number.isascii() and number.isdecimal():
            return Request(action, lambda remote: remote.heal(int(number)))
    fault = _fault(action, words, both_ways)
    if fault is None:
        raise InputError(f"write it as: filterbed inject {_USAGE[action]}")
    return Request(action, lambda remote: remote.inject(fault, None if duration == "0" else duration))


def _fault(action: str, words: list[str], both_ways: bool) -> dict[str, Any] | None:
    """The fault as an entry of a scenario's `faults`, or None if the words do not fit the action."""
    match action, words:
        case "crash", [node]:
            return {"kind": "crash", "node": node}
        case "partition", [_, *_]:
            return {"kind": "partition", "groups": [group.split(",") for group in words]}
        case "cut", [sender, receiver]:
            return _link_fault(sender, receiver, both_ways)
        case "degrade", [sender, receiver, *assignments] if assignments:
            return _with_keys(assignments, _link_fault(sender, receiver, both_ways))
        case "sensor" | "tamper", [node, mode, *assignments]:
            return _with_keys(assignments, {"kind": action, "node": node, "mode": mode.removeprefix("mode=")})
        case "jam", assignments:
            bracketed = [re.sub(r"^position=([^[].*)", r"position=[\1]", each) for each in assignments]
            return _with_keys(bracketed, {"kind": "jam"})
    return None


def _with_keys(assignments: list[str], fault: dict[str, Any]) -> dict[str, Any] | None:
    keys = {}
    for assignment in assignments:
        key, _, value = assignment.partition("=")
        keys[key] = read_value(value, key)
    if None in keys.values():
        return None
    return keys | fault


def _link_fault(sender: str, receiver: str, both_ways: bool) -> dict[str, Any]:
    return {"kind": "link", "from": sender, "to": receiver, "both_ways": both_ways}


def find_address(run: Path | None) -> str:
    """The coordinator address of the run folder, or by default of the newest active real-time run under runs/."""
    indexes = [read_json(run / RUN_FILE, "a run folder")] if run else _indexes_newest_first()
    for index in indexes:
        if index.get("status") == "running" and "address" in index:
            return str(index["address"])
    raise InputError(
        f"{run or RESULTS}: holds no real-time run that is under way; name one with --run or --coordinator"
    )


def _indexes_newest_first() -> Iterator[dict[str, Any]]:
    for path in sorted(RESULTS.glob(f"*/{RUN_FILE}"), key=lambda path: -path.stat().st_mtime):
        try:
            yield read_json(path, "a run folder")
        except InputError:  # skip a damaged folder
            continue
