"""Ensures that a member never outlives its coordinator, even if its main thread is stuck in a filter."""

import os
import sys
import threading

import zmq

from filterbed.errors import EXIT_FAILED
from filterbed.protocol.connection import Connection
from filterbed.protocol.roles import MemberName

_GRACE = 1.5  # seconds in which the main thread may notice the disconnect and exit cleanly


class Watchdog:
    """A thread that ends the process soon after the connection has dropped."""

    def __init__(self, connection: Connection, member: MemberName) -> None:
        self.coordinator_is_gone = False
        self._connection = connection
        self._member = member
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def disconnect(self, is_cut_off: bool = False) -> None:
        """Close the connection on a normal exit. If it is still up, queued messages get a moment to be delivered."""
        self._leaving.set()
        self._connection.close(linger=0 if self.coordinator_is_gone or is_cut_off else 2)
        if self._thread.is_alive():
            self._thread.join()

    def _watch(self) -> None:
        while not self.coordinator_is_gone:
            event = self._connection.next_event(2)  # `disconnect` causes an event too
            if self._leaving.is_set() or event == zmq.EVENT_MONITOR_STOPPED:
                return
            self.coordinator_is_gone = event == zmq.EVENT_DISCONNECTED
        if not self._leaving.wait(_GRACE):
            self._exit_process()

    def _exit_process(self) -> None:
        exit_code, cause = EXIT_FAILED, "the coordinator is gone"
        if stop := self._connection.drain_for_stop():
            exit_code, cause = stop.exit_code, f"stopped by the coordinator: {stop.reason}"
        if exit_code:
            print(f"{self._member.label}: {cause}", file=sys.stderr, flush=True)
        os._exit(exit_code)
