"""`filterbed inject`: finds a running coordinator and asks it for a fault."""

from pathlib import Path
from typing import Any

from filterbed.errors import InputError, RunError
from filterbed.inputs.document import read_value
from filterbed.inputs.values import match_kind
from filterbed.protocol import messages
from filterbed.protocol.connection import Caller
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
        action = match_kind(action, list(_USAGE))
    except ValueError as error:
        raise InputError(f"the action {error}") from None
    match action, words:
        case "heal", []:
            return {"kind": "heal"}
        case "crash", [node]:
            return {"kind": "crash", "node": node}
        case "partition", [_, *_]:
            return {"kind": "partition", "groups": [group.split(",") for group in words]}
        case "cut" | "degrade", [sender, receiver, *rest] if bool(rest) == (action == "degrade"):
            changes = {key: read_value(value, key) for key, _, value in (word.partition("=") for word in rest)}
            if None not in changes.values():
                return changes | {"kind": "link", "from": sender, "to": receiver, "both_ways": both_ways}
    raise InputError(f"write it as: filterbed inject {_USAGE[action]}")


def find_address(run: Path | None) -> str:
    """The coordinator of a run folder; by default, of the newest real-time run under runs/ that is under way."""
    indexes = [run / RUN_FILE] if run else sorted(RESULTS.glob(f"*/{RUN_FILE}"), key=lambda path: -path.stat().st_mtime)
    for path in indexes:
        try:
            index = read_json(path, "a run folder")
        except InputError:
            if run:
                raise
            continue
        if index.get("status") == "running" and "address" in index:
            return str(index["address"])
    raise InputError(
        f"{run or RESULTS}: holds no real-time run that is under way; name one with --run or --coordinator"
    )


def inject(address: str, security: Security, fault: dict[str, Any], steps: int) -> messages.Injected:
    sockets = Sockets(security)
    try:
        caller = Caller(sockets, address)
        caller.connect(_TIMEOUT)
        caller.send(messages.Inject(messages.VERSION, fault, steps))
        answer = caller.receive(_TIMEOUT)
    finally:
        sockets.close()
    if not isinstance(answer, messages.Injected):
        raise RunError(f"the coordinator at {address} did not answer within {_TIMEOUT:g} s")
    return answer
