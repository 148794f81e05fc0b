"""The process of a plant or a node, started by hand or by a launcher.

A launched one's standard input is a pipe that its parent holds open and never writes to. When that closes, for whatever
reason, the process ends.
"""

import contextlib
import os
import sys
import threading
from pathlib import Path

from filterbed.allocator import keep_freed_memory
from filterbed.errors import InputError, RunError
from filterbed.nodes.process import run_node
from filterbed.plant.process import run_plant
from filterbed.protocol.member import Contact
from filterbed.protocol.sockets import Security


def _end_with_parent() -> None:
    def watch() -> None:
        while os.read(0, 1):
            pass
        os._exit(3)

    threading.Thread(target=watch, daemon=True).start()


def _play(role: str, name: str, contact: Contact) -> int:
    return run_plant(contact) if role == "plant" else run_node(contact, name)


def run_by_hand(
    role: str, name: str, address: str, key_file: Path | None, trusted: bool, bind: str | None, timeout: float
) -> int:
    from threadpoolctl import threadpool_limits

    from filterbed.engines.launcher import raise_open_file_limit

    raise_open_file_limit(None)
    with threadpool_limits(1):
        return _play(role, name, Contact(address, Security.from_options(key_file, trusted), bind, timeout))


def run_child(address: str, role: str, name: str) -> int:
    _end_with_parent()
    keep_freed_memory()
    with contextlib.suppress(OSError):  # forked children share one command line, so name them for ps and top
        Path("/proc/self/comm").write_text("plant" if role == "plant" else f"node {name}")
    contact = Contact(address, timeout=600, launched=True)
    try:
        return _play(role, name, contact)
    except (InputError, RunError) as error:
        print(f"{role} {name}: {error}", file=sys.stderr)
        return 3


if __name__ == "__main__":
    sys.exit(run_child(*sys.argv[1:]))
