"""The node process: the readiness handshake, then the loop of the run's clock."""

import os
import signal
import sys

import numpy as np
import zmq

from filterbed.nodes.realtime_loop import Crash, RealtimeLoop
from filterbed.nodes.virtual_loop import VirtualLoop
from filterbed.protocol import codec, messages
from filterbed.protocol.member import Contact, Member


def run_node(contact: Contact, name: str) -> int:
    with np.errstate(all="ignore"):  # a number that is not finite is caught and named where it appears
        return Member(contact, "node", name).run(_work)


def _work(member: Member) -> None:
    if _needs_scipy(member):
        import scipy.special  # noqa: F401 - now, rather than in the middle of a step
    loop = RealtimeLoop(member) if member.realtime else VirtualLoop(member)
    member.expect(messages.Peers)
    early, loop.core.malformed = ([], 0) if member.rejoined else _await_links(member)
    member.send(messages.Ready())
    member.expect(messages.Start)
    try:
        loop.run(early)
    except Crash:
        _crash(member)


def _needs_scipy(member: Member) -> bool:
    plan = member.model.plan
    intervals = any(node["resolution"] or node["saturation"] for node in plan["nodes"])
    return member.realtime and (intervals or "delay" in repr([plan["profiles"], plan["faults"]]))


def _await_links(member: Member) -> tuple[list[messages.Message], int]:
    """Wait for a hello over every incoming link. Returns what else came, and how many frames were malformed."""
    assert member.inbox
    names = [*member.model.names, "the plant"]
    silent = {-1, *(link.sender for link in member.model.incoming[member.position])}
    early: list[messages.Message] = []
    malformed = 0
    while silent:
        try:
            message = codec.decode(member.inbox.recv())
        except zmq.Again:
            member.idle([names[sender] for sender in silent])
        except codec.Malformed:
            malformed += 1
            member.attend()
        else:
            if isinstance(message, messages.Hello) and message.token == member.token:
                silent.discard(message.sender)
            else:
                early.append(message)
    return early, malformed


def _crash(member: Member) -> None:
    """End this process. The launcher starts its successor; without one, the process replaces itself."""
    member.close()
    if member.contact.launched:
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
