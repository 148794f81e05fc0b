"""Long pauses, broken connections, and hosts that leave the network and come back."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import PATIENCE, index_of, linear, logged_past, wait_until, write

import filterbed

# Node 1 sends 12 MB at step 1, more than the sockets' buffers hold, while node 2 is paused.
LARGE = """\
import os, pathlib, signal, socket, time
import numpy as np, psutil
import filterbed

def leads_to(inbox, connection):
    if connection.family != socket.AF_UNIX:
        return connection.raddr == inbox
    with socket.fromfd(connection.fd, socket.AF_UNIX, socket.SOCK_STREAM) as local:
        return not connection.laddr and "filterbed-" in str(local.getpeername())

class Large(filterbed.Filter):
    class Options(filterbed.Options):
        reset: bool = False

    def setup(self):
        pathlib.Path(f"pid{self.name}").write_text(str(os.getpid()))

    def message(self, k, y):
        if (self.name, k) == ("1", 1):
            self.receiver = psutil.Process(int(pathlib.Path("pid2").read_text()))
            self.receiver.suspend()
            pathlib.Path("paused").touch()
            return {"bulk": np.zeros(1_500_000)}

    def update(self, k, y, packets):
        if (self.name, k) == ("1", 1) and self.options.reset:
            (inbox,) = [each.laddr for each in self.receiver.net_connections() if each.status == "LISTEN"]
            (fd,) = [each.fd for each in psutil.Process().net_connections("all") if leads_to(inbox, each)]
            time.sleep(1)
            socket.fromfd(fd, socket.AF_INET, socket.SOCK_STREAM).shutdown(socket.SHUT_RDWR)
            time.sleep(0.5)
            self.receiver.resume()
        return self.x, self.P
"""
ONE_LINK = linear(nodes=linear()["nodes"][:2], network={"links": [{"from": 1, "to": 2}]}, filter="large.py:Large")


@pytest.mark.slow
def test_a_coordinator_and_a_node_are_paused_with_their_windows_full(start):
    write("large.py", LARGE)
    many = start("run", "ring", "--set=nodes=3", "--trials=4096", "--steps=400", "--filter=local", "--out=many")
    large = start("run", write("s.json", ONE_LINK))
    logged_past("many", 0)
    many.send_signal(signal.SIGSTOP)
    wait_until(Path("paused").exists, "node 2 to be paused")
    time.sleep(50)  # TCP's own limits are half a minute
    many.send_signal(signal.SIGCONT)
    os.kill(int(Path("pid2").read_text()), signal.SIGCONT)
    assert [many.wait(PATIENCE), large.wait(PATIENCE)] == [0, 0]


def test_a_frame_that_is_lost_with_its_connection_is_named():
    write("large.py", LARGE)
    with pytest.raises(filterbed.RunError, match="node 2 never got what node 1 sent for step 1"):
        filterbed.run(ONE_LINK, **{"filter.reset": True})


def on_three_hosts(hosts, start, *arguments):
    """The coordinator and the plant on the first, and a node on each of the others."""
    scenario = write("s.json", linear(period="50ms", nodes=linear()["nodes"][:2], steps=1_000_000))
    contact = ("--coordinator=10.77.0.1:5555", "--trusted-network")
    head = start(
        "coordinator",
        scenario,
        "--listen=10.77.0.1:5555",
        contact[1],
        "--out=out",
        "--json",
        *arguments,
        prefix=hosts[0],
    )
    roles = (["plant"], ["node", 1], ["node", 2])
    members = [start(*role, *contact, prefix=host) for role, host in zip(roles, hosts, strict=True)]
    logged_past("out", 0)
    return head, members


def ip(host, command):
    subprocess.run([*host, "ip", *command.split()], check=True)


@pytest.mark.slow
def test_in_real_time_a_node_is_up_only_while_it_can_be_reached_and_it_comes_back_at_any_address(hosts, start):
    head, members = on_three_hosts(hosts, start, "--clock=realtime")

    def wait_for(state):
        assert any(line.endswith(f"node 2 is {state}\n") for line in head.stderr)

    def wait_for_packets():
        since = index_of("out")["summary"]["steps"]
        query = f"receiver == '2' and fate == 'delivered' and step > {since}"
        wait_until(lambda: len(filterbed.load("out").packets.to_pandas().query(query)) > 5, "packets to reach node 2")

    ip(hosts[1], "route add blackhole 10.77.0.3")  # node 1 cannot reach node 2
    wait_for("unreachable")
    ip(hosts[1], "route delete blackhole 10.77.0.3")
    wait_for("up")

    ip(hosts[2], "address flush eth0")
    wait_for("down")
    ip(hosts[2], "address add 10.77.0.9/24 dev eth0")
    wait_for("up")
    wait_for_packets()

    head.send_signal(signal.SIGINT)
    summary = json.loads(head.communicate(timeout=PATIENCE)[0])
    assert {"node 2 unreachable", "node 2 down"} <= {fault["fault"] for fault in summary["faults"]}
    assert [each.wait(PATIENCE) for each in members] == [130] * 3


@pytest.mark.slow
def test_a_host_that_vanishes_is_noticed_on_both_sides(hosts, start):
    head, members = on_three_hosts(hosts, start)
    ip(hosts[2], "link set eth0 down")
    assert json.loads(head.communicate(timeout=PATIENCE)[0])["error"] == "node 2 died: its host stopped answering"
    assert [each.wait(PATIENCE) for each in members] == [3] * 3


@pytest.mark.slow
def test_in_real_time_a_node_rejoins_after_an_outage_that_ended_its_connections(hosts, start):
    head, _ = on_three_hosts(hosts, start, "--clock=realtime")
    ip(hosts[2], "link set eth0 down")
    assert any("its host stopped answering" in line for line in head.stderr)
    ip(hosts[2], "link set eth0 up")
    assert any(line.endswith("node 2 is up\n") for line in head.stderr)
