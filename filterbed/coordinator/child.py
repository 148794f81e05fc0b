"""A launched process: `python -m filterbed.coordinator.child ADDRESS ROLE NAME`.

Its standard input is a pipe that its parent holds open and never writes to. When that closes, for whatever
reason, the process ends.
"""

import contextlib
import os
import sys
import threading
from pathlib import Path

from filterbed.errors import InputError, RunError
from filterbed.nodes.process import run_node
from filterbed.plant.process import run_plant
from filterbed.protocol.member import Contact


def end_with_parent(descriptor: int = 0) -> None:
    def watch() -> None:
        while os.read(descriptor, 1):
            pass
        os._exit(3)

    threading.Thread(target=watch, daemon=True).start()


def run_child(address: str, role: str, name: str) -> int:
    end_with_parent()
    with contextlib.suppress(OSError):  # forked children share one command line, so name them for ps and top
        Path("/proc/self/comm").write_text("plant" if role == "plant" else f"node {name}")
    contact = Contact(address, timeout=600, launched=True)
    try:
        return run_plant(contact) if role == "plant" else run_node(contact, name)
    except (InputError, RunError) as error:
        print(f"{role} {name}: {error}", file=sys.stderr)
        return 3


if __name__ == "__main__":
    sys.exit(run_child(*sys.argv[1:]))
