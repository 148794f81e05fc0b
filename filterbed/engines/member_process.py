"""The process of a plant or a node, started by hand or by a launcher.

A launched one's standard input is a pipe that its parent holds open and never writes to. When that closes, for whatever
reason, the process ends.
"""

import contextlib
import math
import os
import sys
import threading
from pathlib import Path

from filterbed.allocator import keep_freed_memory
from filterbed.engines.child_processes import raise_open_file_limit, take_over_input
from filterbed.errors import EXIT_FAILED, InputError, RunError
from filterbed.nodes.process import run_node
from filterbed.plant.process import run_plant
from filterbed.protocol.member import JoinOptions
from filterbed.protocol.roles import MemberName


def run_by_hand(member: MemberName, contact: JoinOptions) -> int:
    """Returns the exit code."""
    from threadpoolctl import threadpool_limits

    raise_open_file_limit(None)
    with threadpool_limits(1):
        return _run(member, contact)


def run_launched(address: str, member: MemberName) -> int:
    """Returns the exit code."""
    threading.Thread(target=_end_with_the_parent, args=(take_over_input(),), daemon=True).start()
    keep_freed_memory()
    with contextlib.suppress(OSError):  # forked children share one command line, so name them for ps and top
        Path("/proc/self/comm").write_bytes(member.label.encode())
    try:
        return _run(member, JoinOptions(address, timeout=math.inf, launched=True))  # it waits while its parent lives
    except (InputError, RunError) as error:
        print(f"{member.role} {member.name}: {error}", file=sys.stderr)
        return EXIT_FAILED


def _run(member: MemberName, contact: JoinOptions) -> int:
    if member.is_plant:
        return run_plant(contact)
    return run_node(contact, member)


def _end_with_the_parent(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(EXIT_FAILED)


if __name__ == "__main__":
    _, coordinator, role, name = sys.argv
    sys.exit(run_launched(coordinator, MemberName(role, name)))
