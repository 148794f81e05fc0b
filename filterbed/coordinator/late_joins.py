"""Handles members that join after the run has ended. Each is told how it ended, and so exits with the run's code.

A node that was started by hand simulates a crash by re-executing itself. It is certain to reconnect, so the coordinator
waits for it.
"""

import contextlib
import time

from filterbed.coordinator.roster import Received, Roster
from filterbed.diagnostics import Code, Diagnostics
from filterbed.errors import EXIT_FAILED, brief
from filterbed.protocol import messages
from filterbed.protocol.roles import MemberName

# In seconds.
_RESTART_TIMEOUT = 30.0
_POLL_INTERVAL = 0.02


class LateJoins:
    """Tracks the nodes that are restarting, and answers every `Join` after the end of the run with `stop`."""

    def __init__(self, roster: Roster, diagnostics: Diagnostics, node_names: list[str]) -> None:
        self._roster = roster
        self._diagnostics = diagnostics
        self._node_names = node_names
        self._deadlines: dict[int, float] = {}  # by restarting node
        self.stop = messages.Stop(EXIT_FAILED, "the run never began")  # the coordinator sets it as the run ends

    def expect(self, node: int) -> None:
        """Note that this node is restarting, and will join again."""
        self._deadlines[node] = time.monotonic() + _RESTART_TIMEOUT

    def forget(self, member: int) -> None:
        self._deadlines.pop(member, None)

    def answer(self, received: Received) -> None:
        """Reply to a message from a peer that has not joined."""
        identity, _, message = received
        member = None
        if isinstance(message, messages.Join):
            member = MemberName(message.role, message.name).position(self._node_names)
        if member is not None:
            self._roster.answer(identity, self.stop)
            self.forget(member)
        elif isinstance(message, messages.Join | messages.Inject | messages.Steer):
            self._roster.answer(identity, messages.Refused("the run is over"))

    def wait_for_restarts(self) -> None:
        """Wait for the restarting nodes and stop them. Call it last, once the results are saved, since it may block."""
        with contextlib.suppress(KeyboardInterrupt):
            self._read()
            if awaited := self._awaited():
                text = f"waiting for {brief(awaited)} to restart and be stopped; Ctrl-C skips this"
                self._diagnostics.add(Code.WAITING, text)
            while self._awaited():
                time.sleep(_POLL_INTERVAL)
                self._read()

    def _read(self) -> None:
        for received in self._roster.received():
            if received.member is None:
                self.answer(received)
            elif isinstance(received.message, messages.Bye):  # it did not restart, and was only slow to stop
                self.forget(received.member)

    def _awaited(self) -> list[str]:
        now = time.monotonic()
        nodes = [node for node, deadline in self._deadlines.items() if now < deadline]
        return [MemberName.at(node, self._node_names).title for node in nodes]
