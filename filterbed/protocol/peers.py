"""A member's connections to the inboxes of the nodes that it sends to.

When a connection breaks, ZeroMQ makes a new one, and what was on its way is lost without a word. On the virtual clock
both ends would then wait for ever. So a member that has sent nothing for a while says how far it had got, and a
receiver that is still waiting for one of those frames knows that it will not come.
"""

import contextlib
import time

import zmq

from filterbed.protocol import codec, messages
from filterbed.protocol.sockets import Socket, Sockets, send_large

_REALTIME_BACKLOG = 1000  # frames kept for a peer that is not taking them

# In seconds. The wait doubles each time.
_FIRST_REMINDER = 5.0
_RAREST_REMINDER = 60.0


class PeerSockets:
    def __init__(self, sockets: Sockets, hello: messages.Hello, is_realtime: bool) -> None:
        self._sockets = sockets
        self._hello = hello
        self._is_realtime = is_realtime
        self._by_node: dict[int, Socket] = {}
        self._latest: tuple[int, int] | None = None  # the block and the point of what all peers have been sent
        self._sent_at = 0.0
        self._remind_after = _FIRST_REMINDER

    def connect(self, node: int, address: str) -> None:
        """In place of any earlier connection to that node, and of what is queued there."""
        if node in self._by_node:
            self._by_node[node].close()
        peer = self._by_node[node] = self._sockets.client(zmq.PUSH)
        if self._is_realtime:
            peer.sndhwm = _REALTIME_BACKLOG
        peer.connect(address)
        peer.send(codec.encode(self._hello))

    def offer(self, node: int, message: messages.Message) -> None:
        """Send on the real-time clock, where a peer may be down. The coordinator learns what never arrived."""
        if node in self._by_node:
            with contextlib.suppress(zmq.Again):
                self._by_node[node].send(codec.encode(message), zmq.NOBLOCK)

    def send(self, node: int, message: messages.WirePacket | messages.Readings | messages.Distances) -> None:
        """Send on the virtual clock, where every peer gets a frame for the same point before the member waits again."""
        if len(message.values) < codec.LARGE:
            self._by_node[node].send(codec.encode(message))
        else:
            send_large(self._by_node[node], message)
        self._latest = (message.block, message.exchange if isinstance(message, messages.WirePacket) else message.step)
        self._sent_at = time.monotonic()
        self._remind_after = _FIRST_REMINDER

    def remind(self) -> None:
        """Call it often. It sends only after a silence."""
        if self._latest is None or time.monotonic() < self._sent_at + self._remind_after:
            return
        frame = codec.encode(messages.SentSoFar(*self._hello, *self._latest))
        for peer in self._by_node.values():
            peer.send(frame)
        self._sent_at = time.monotonic()
        self._remind_after = min(2 * self._remind_after, _RAREST_REMINDER)
