"""Admits the holders of one CURVE key. Without an authenticator, CURVE admits anyone who knows the server's public key.

pyzmq has one, but it runs on asyncio's default event loop, which on Windows cannot wait for a ZeroMQ socket. The
exchange is that of ZeroMQ's RFC 27.
"""

import hmac
import threading

import zmq

_ENDPOINT = "inproc://zeromq.zap.01"  # where ZeroMQ asks
_LOOK_EVERY_MS = 100


class Authenticator:
    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]", public_key: bytes) -> None:
        """The key is in its 32 bytes."""
        self._key = public_key
        self._socket = context.socket(zmq.REP)
        self._socket.linger = 0
        self._socket.bind(_ENDPOINT)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _serve(self) -> None:
        with self._socket:
            while not self._stopping.is_set():
                if self._socket.poll(_LOOK_EVERY_MS):
                    version, request, _, _, _, mechanism, *credentials = self._socket.recv_multipart()
                    is_admitted = mechanism == b"CURVE" and hmac.compare_digest(b"".join(credentials), self._key)
                    status = b"200" if is_admitted else b"400"
                    self._socket.send_multipart([version, request, status, b"", b"", b""])
