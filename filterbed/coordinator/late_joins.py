"""Members that come when the run is over. Each is told how it ended, and so exits with the run's code.

A node that was started by hand crashes by replacing its own process. The new one is sure to come, so it is waited for.
"""

import contextlib
import time

from filterbed.coordinator.roster import Received, Roster
from filterbed.diagnostics import Code, Diagnostics
from filterbed.errors import EXIT_FAILED, brief
from filterbed.protocol import messages
from filterbed.protocol.roles import MemberName

# In seconds.
_LONGEST_RESTART = 30.0
_LOOK_EVERY = 0.02


class LateJoins:
    def __init__(self, roster: Roster, diagnostics: Diagnostics, node_names: list[str]) -> None:
        self._roster = roster
        self._diagnostics = diagnostics
        self._node_names = node_names
        self._give_up_at: dict[int, float] = {}  # by the node that is restarting
        self.stop = messages.Stop(EXIT_FAILED, "the run never began")  # the coordinator sets it as the run ends

    def expect(self, node: int) -> None:
        self._give_up_at[node] = time.monotonic() + _LONGEST_RESTART

    def forget(self, member: int) -> None:
        self._give_up_at.pop(member, None)

    def answer(self, received: Received) -> None:
        """A message from a peer that has no seat."""
        identity, _, message = received
        member = None
        if isinstance(message, messages.Join):
            member = MemberName(message.role, message.name).position(self._node_names)
        if member is not None:
            self._roster.answer(identity, self.stop)
            self.forget(member)
        elif isinstance(message, messages.Join | messages.Inject | messages.Steer):
            self._roster.answer(identity, messages.Refused("the run is over"))

    def see_off(self) -> None:
        """The last use of the socket. Call it once the results are safe, since it may wait."""
        with contextlib.suppress(KeyboardInterrupt):
            self._read()
            if awaited := self._awaited():
                text = f"waiting for {brief(awaited)} to restart and hear of the end; Ctrl-C skips this"
                self._diagnostics.add(Code.WAITING, text)
            while self._awaited():
                time.sleep(_LOOK_EVERY)
                self._read()

    def _read(self) -> None:
        for received in self._roster.received():
            if received.member is None:
                self.answer(received)
            elif isinstance(received.message, messages.Bye):  # it was only slow to hear of the end
                self.forget(received.member)

    def _awaited(self) -> list[str]:
        now = time.monotonic()
        nodes = [node for node, deadline in self._give_up_at.items() if now < deadline]
        return [MemberName.at(node, self._node_names).title for node in nodes]
