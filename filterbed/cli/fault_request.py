"""`filterbed inject`: finds a running coordinator and asks it for a fault."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filterbed.errors import InputError, RunError
from filterbed.inputs.scalars import match_kind
from filterbed.inputs.yaml_reader import read_value
from filterbed.protocol import messages
from filterbed.protocol.connection import Connection
from filterbed.protocol.sockets import Security, Sockets
from filterbed.results.folder import RESULTS, RUN_FILE, read_json

_TIMEOUT = 5.0
_USAGE = {
    "cut": "cut FROM TO",
    "degrade": "degrade FROM TO loss=0.5 delay=30ms (any of loss, delay, duplicate, corrupt, bandwidth)",
    "partition": "partition A,B C,D",
    "crash": "crash NODE",
    "heal": "heal",
}


def fault_from_words(action: str, words: list[str], both_ways: bool) -> dict[str, Any]:
    """The fault as a scenario would write it."""
    try:
        action = match_kind(action, _USAGE)
    except ValueError as error:
        raise InputError(f"the action {error}") from None
    match action, words:
        case "heal", []:
            return {"kind": "heal"}
        case "crash", [node]:
            return {"kind": "crash", "node": node}
        case "partition", [_, *_]:
            return {"kind": "partition", "groups": [group.split(",") for group in words]}
        case "cut", [sender, receiver]:
            return _link_fault(sender, receiver, both_ways)
        case "degrade", [sender, receiver, *assignments] if assignments:
            changes = {}
            for assignment in assignments:
                key, _, value = assignment.partition("=")
                changes[key] = read_value(value, key)
            if None not in changes.values():
                return changes | _link_fault(sender, receiver, both_ways)
    raise InputError(f"write it as: filterbed inject {_USAGE[action]}")


def _link_fault(sender: str, receiver: str, both_ways: bool) -> dict[str, Any]:
    return {"kind": "link", "from": sender, "to": receiver, "both_ways": both_ways}


def find_address(run: Path | None) -> str:
    """The coordinator of a run folder; by default, of the newest real-time run under runs/ that is under way."""
    indexes = [read_json(run / RUN_FILE, "a run folder")] if run else _indexes_from_the_newest()
    for index in indexes:
        if index.get("status") == "running" and "address" in index:
            return str(index["address"])
    raise InputError(
        f"{run or RESULTS}: holds no real-time run that is under way; name one with --run or --coordinator"
    )


def _indexes_from_the_newest() -> Iterator[dict[str, Any]]:
    for path in sorted(RESULTS.glob(f"*/{RUN_FILE}"), key=lambda path: -path.stat().st_mtime):
        try:
            yield read_json(path, "a run folder")
        except InputError:  # a damaged folder is not the one that is wanted
            continue


def request_fault(address: str, security: Security, fault: dict[str, Any], steps: int) -> messages.Injected:
    sockets = Sockets(security)
    try:
        connection = Connection(sockets, address)
        connection.await_coordinator(_TIMEOUT)
        connection.send(messages.Inject(messages.VERSION, fault, steps))
        answer = connection.receive(_TIMEOUT)
    finally:
        sockets.close()
    if not isinstance(answer, messages.Injected):
        raise RunError(f"the coordinator at {address} did not answer within {_TIMEOUT:g} s")
    return answer
