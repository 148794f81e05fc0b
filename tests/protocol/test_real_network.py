"""Packets that a real network drops, delays or repeats, over UDP and over ZeroMQ. nftables is the lossy network."""

import hashlib
import hmac
import re
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from helpers import (
    PATIENCE,
    cli,
    codes,
    fates_add_up,
    index_of,
    inline,
    linear,
    refusal,
    tool,
    wait_until,
    write,
)
from zmq.utils import z85

import filterbed
from filterbed.protocol.codec import Malformed, encode
from filterbed.protocol.datagrams import DatagramCodec
from filterbed.protocol.messages import Readings
from filterbed.protocol.payload import tick
from filterbed.protocol.sockets import Security

KEY = "a long enough shared secret"
UDP = {"transport": "udp"}

# Node 2 is nearly blind, so its error tells how many of node 1's packets came.
BLIND = {
    "steps": 400,
    "burn_in": 10,
    "period": "50ms",
    "plant": {"A": 1, "Q": 1, "x0": [0], "P0": 1},
    "nodes": [{"H": 1, "R": 0.01}, {"H": 1, "R": 100}],
    "network": {"topology": "full"},
    "filter": {"kind": "relay", "window": 8},
}


def start_on_three_hosts(hosts, start, scenario, *overrides, key=KEY):
    """The coordinator and the plant are on the first host, and a node is on each of the others."""
    security = ["--key-file", write("key", key)] if key else ["--trusted-network"]
    arguments = [write("s.json", scenario), "--listen=10.77.0.1:5555", "--clock=realtime", "--out=out", *overrides]
    roles = [start("coordinator", *arguments, *security, prefix=hosts[0])]
    for role, host in zip((["plant"], ["node", 1], ["node", 2]), hosts, strict=True):
        roles.append(start(*role, "--coordinator=10.77.0.1:5555", *security, prefix=host))
    return roles


def on_three_hosts(*arguments, **options):
    """Runs it to the end, and checks that each packet has one fate and that the log replays exactly."""
    roles = start_on_three_hosts(*arguments, **options)
    errors = [role.communicate(timeout=PATIENCE)[1] for role in roles]
    assert [role.returncode for role in roles] == [0] * 4, errors
    result = filterbed.load("out")
    assert fates_add_up(result.summary)
    assert not result.packets.to_pandas().query("fate != 'duplicate'").duplicated(["step", "round", "sender"]).any()
    replayed = filterbed.replay(result)
    np.testing.assert_array_equal(replayed.estimates, result.estimates)
    assert replayed.summary.get("expect") == result.summary.get("expect")
    return result


def drop(host, percent):
    """Drop that share of what the nodes' hosts send to this one, in a seeded pattern."""
    hits = ", ".join(map(str, np.random.default_rng(0).choice(1000, 10 * percent, replace=False)))
    rule = f"iif eth0 ip saddr != 10.77.0.1 ip protocol != icmp numgen inc mod 1000 {{ {hits} }} counter drop"
    table = f"table ip lossy {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}"
    subprocess.run([*host, tool("nft"), table], check=True)


def dropped_by(host):
    rules = subprocess.run([*host, "nft", "list ruleset"], check=True, capture_output=True, text=True).stdout
    return int(re.search(r"counter packets (\d+)", rules)[1])


def warning_of(result):
    (text,) = [each["text"] for each in result.summary["diagnostics"] if each["code"] == "real_network"]
    return text


@pytest.mark.alone
def test_real_loss_is_counted_as_dropped_and_costs_what_simulated_loss_does(hosts, start):
    for host in hosts[1:]:
        drop(host, 30)
    real = on_three_hosts(hosts, start, BLIND, "--set=network.transport=udp")
    packets = real.summary["packets"]
    assert (
        0 <= dropped_by(hosts[1]) + dropped_by(hosts[2]) - packets["dropped"] <= packets["down"] + packets["in_flight"]
    )
    assert packets["dropped"] / packets["sent"] == pytest.approx(0.3, abs=0.04) and packets["lost"] == 0
    assert f"{packets['dropped']} of" in warning_of(real) and "TCP" not in warning_of(real)

    simulated, lossless = (
        inline(BLIND, trials=400, network={"loss": loss}).table("trials")["mse"].to_numpy() for loss in (0.3, 0)
    )
    assert lossless.max() < simulated.min() < real.summary["mse"] < simulated.max()

    other = filterbed.replay(real, filter="fading_consensus")
    fates, other_fates = (each.packets.to_pandas().set_index(["step", "sender"]).fate for each in (real, other))
    assert (other_fates.loc[fates.index] == fates).all() and other.summary["mse"] != real.summary["mse"]
    assert "not_guaranteed" in codes(other.summary)


@pytest.mark.slow
def test_real_loss_comes_after_the_simulated_faults_and_is_told_from_a_crash(hosts, start):
    drop(hosts[2], 30)
    network = {"topology": "full", "rounds": 2, "loss": 0.2, "delay": 1, "duplicate": 0.2, "corrupt": 0.1}
    crash = {"kind": "crash", "node": 2, "start": 60, "end": 70}
    scenario = BLIND | {"steps": 200, "period": "100ms", "network": network, "filter": "consensus", "faults": [crash]}
    real = on_three_hosts(hosts, start, scenario, "--set=network.transport=udp")
    ours, theirs = (
        each.packets.to_pandas().query("fate != 'duplicate'").set_index(["sender", "step", "round"]).sort_index().fate
        for each in (real, inline(scenario))
    )
    assert ((ours == "lost") == (theirs.loc[ours.index] == "lost")).all()
    assert "dropped" in set(ours["1"].loc[:55]) and "dropped" not in set(ours["2"].loc[:55])
    assert set(ours["1"].loc[60:68]) == {"lost", "down"}
    after = [set(ours[sender].loc[150:]) for sender in "12"]  # the new process has another port
    assert after[0] >= {"delivered", "dropped", "corrupted"} and "delivered" in after[1]


@pytest.mark.slow
def test_under_zeromq_real_loss_makes_packets_late_and_the_run_says_so(hosts, start):
    drop(hosts[2], 30)
    real = on_three_hosts(hosts, start, BLIND | {"steps": 200})
    table = real.packets.to_pandas()
    lateness = table.arrival_step - table.step
    assert real.summary["late_packets"] == (lateness > 0).sum() > 20
    assert f"came late, by up to {lateness.max():.0f} steps" in warning_of(real) and "udp" in warning_of(real)
    for receiver, node in real.summary["nodes"].items():  # a busy machine may stall one
        assert node["steps_down"] or "down" not in set(table.fate[table.receiver == receiver])


# Runs on node 2's host, and sees node 1's datagrams before the firewall does.
SNIFFER = """\
import os, socket, threading, time
tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(0x0800))
tap.bind(("eth0", 0x0800))
out = socket.socket(type=socket.SOCK_DGRAM)
print(flush=True)
def datagrams():
    while True:
        ip = tap.recv(65535)
        if ip[9] == socket.IPPROTO_UDP:
            yield ip[28:], ("10.77.0.3", int.from_bytes(ip[22:24], "big"))
"""
REPEAT_LATER = """
for datagram in datagrams():
    for seconds in (1, 1.2):
        threading.Timer(seconds, out.sendto, datagram).start()
"""
FLOOD = """
real, address = next(datagrams())
while True:
    for junk in (b"", os.urandom(1400), real[:4], real[:-1], real + b"0", b"\\0\\0\\0\\0" + real[4:]):
        out.sendto(junk, address)
"""


def meddle(start, host, script):
    start("-c", SNIFFER + script, prefix=host, program=[sys.executable]).stdout.readline()


@pytest.mark.slow
def test_a_late_datagram_keeps_its_real_step_of_arrival_and_a_repeat_is_ignored(hosts, start):
    drop(hosts[2], 100)
    meddle(start, hosts[2], REPEAT_LATER)
    scenario = BLIND | {"steps": 100, "network": {"topology": "full", "delay": 2, **UDP}}
    expect = ["late_packets > 40", "overruns <= 200"]  # the second fails only in a replay that lacks the count
    real = on_three_hosts(hosts, start, scenario | {"expect": expect})
    table = real.packets.to_pandas().query("fate == 'delivered'")
    lateness = table.arrival_step - table.step - 2
    assert (table.sender == "1").sum() > 40 and lateness[table.sender == "1"].min() >= 10
    assert real.summary["late_packets"] == (lateness > 0).sum()
    assert real.summary["malformed_frames"] > 40
    assert real.summary["packets"]["in_flight"] > 10 > real.summary["packets"]["dropped"]  # the last second's


@pytest.mark.slow
def test_a_short_stall_on_a_slow_network_costs_only_the_packets_that_meet_it(hosts, start):
    write("stall.py", """\
import time
import filterbed

class Stall(filterbed.Filter):
    def message(self, k, y):
        return {"y": y}

    def update(self, k, y, packets):
        time.sleep(0.45 * ((self.name, k) == ("2", 50)))
        return self.x, self.P
""")  # fmt: skip
    drop(hosts[2], 100)
    meddle(start, hosts[2], REPEAT_LATER)
    real = on_three_hosts(
        hosts, start, BLIND | {"steps": 100, "filter": "stall.py:Stall"}, "--set=network.transport=udp"
    )
    table = real.packets.to_pandas().query("sender == '1'")
    assert "down" in set(table.fate) and "dropped" not in set(table.fate[table.step < 60])
    assert ((table.step < 50) & (table.arrival_step > 55)).any()


@pytest.mark.slow
def test_a_node_that_stalls_between_rounds_or_until_the_end_is_down_and_nothing_is_dropped():
    write("stall.py", """\
import time
import filterbed

class Stall(filterbed.Filter):
    def step(self, k, y):
        yield {"y": y}
        if self.name == "3":  # for longer than a packet may be late; and until just after the run
            time.sleep({5: 11, 130: 3}.get(k, 0))
        yield {"y": y}
        return self.x, self.P
""")  # fmt: skip
    scenario = linear(period="100ms", steps=150, filter="stall.py:Stall")
    result = filterbed.run(scenario, clock="realtime", network=UDP | {"rounds": 2})
    assert set(result.packets.to_pandas().query("receiver == '3' and step > 130").fate) == {"down"}
    assert result.summary["packets"]["dropped"] == result.summary["malformed_frames"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("key", [KEY, None], ids=["with a key", "without"])
def test_a_flood_of_foreign_datagrams_costs_no_packet_and_changes_no_estimate(hosts, start, key):
    meddle(start, hosts[2], FLOOD)
    scenario = BLIND | {"steps": 50, "period": "100ms"}
    summary = on_three_hosts(hosts, start, scenario, "--set=network.transport=udp", key=key).summary
    assert summary["malformed_frames"] > 1000 and summary["packets"]["dropped"] == 0
    # The replay has shown that the estimates follow from the log. That is the simulation's, unless the host was busy.
    was_busy = summary["late_packets"] or summary["overruns"] or summary["packets"]["delivered"] < 100
    was_busy = was_busy or any(node["missed_readings"] or node["steps_down"] for node in summary["nodes"].values())
    assert was_busy or summary["fingerprint"] == inline(scenario).summary["fingerprint"]


@pytest.mark.slow
def test_a_firewall_that_stops_udp_is_named_and_a_long_run_settles_its_packets_as_it_goes(hosts, start):
    drop(hosts[2], 100)
    head, *_ = start_on_three_hosts(hosts, start, BLIND, "--steps=100000", "--set=network.transport=udp")
    assert any("node 2 is running, but gets nothing from node 1; a firewall may" in line for line in head.stderr)
    wait_until(lambda: index_of("out")["summary"]["packets"]["dropped"], "a packet to count as dropped")


def test_udp_under_run_has_the_simulated_faults_and_replays():
    scenario = linear(period="20ms", network={"topology": "full", "loss": 0.2, "delay": 1, "duplicate": 0.2})
    real = filterbed.run(scenario, clock="realtime", network=UDP, expect="late_packets < 1000")
    ours, theirs = (
        each.packets.to_pandas().query("fate != 'duplicate'").set_index(["step", "sender", "receiver"])
        for each in (real, inline(scenario))
    )
    assert ((ours.fate == "lost") == (theirs.loc[ours.index].fate == "lost")).all()
    assert {"delivered", "lost"} <= set(ours.fate) <= {"delivered", "lost", "in_flight", "down"}
    assert real.summary["late_packets"] == (ours.arrival_step - ours.reset_index().step.to_numpy() > 1).sum()
    assert filterbed.replay(real).summary["fingerprint"] == real.summary["fingerprint"]
    assert "is valid" in cli("check", real.folder / "scenario.yaml").stdout


@pytest.mark.slow
def test_udp_is_refused_wherever_the_clock_is_virtual():
    scenario = linear(network={"topology": "full", **UDP})
    assert "network.transport is udp, which only a run with --clock realtime can use" in refusal(scenario)
    for command in (["compare", "local", "relay"], ["stress"], ["compose"]):
        assert "--clock realtime" in cli(command[0], write("s.json", scenario), *command[1:], code=2).stderr


def test_a_packet_that_is_too_large_for_a_datagram_is_named_with_its_step():
    write("growing.py", """\
import numpy as np
import filterbed

class Growing(filterbed.Filter):
    def message(self, k, y):
        return {"bulk": np.zeros(8000 if k < 20 else 8200)}

    def update(self, k, y, packets):
        return self.x, self.P
""")  # fmt: skip
    with pytest.raises(filterbed.RunError, match=r"the packet of step \d\d+ takes 65,6\d\d bytes") as caught:
        filterbed.run(linear(period="20ms", steps=500), clock="realtime", network=UDP, filter="growing.py:Growing")
    assert caught.value.result.summary["packets"]["delivered"] > 0


def test_a_datagram_is_as_the_protocol_page_says_and_no_other_passes():
    secret = Security.from_options(write("key", KEY), False).secret
    packet = tick(b"abcd", sender=1, block=0, exchange=7)._replace(values=b"the secret values")
    ours = DatagramCodec(b"abcd", secret)
    datagram = ours.encode(2, packet)

    curve_secret = z85.encode(hashlib.sha256(b"filterbed curve " + KEY.encode()).digest())
    cipher = ChaCha20Poly1305(hmac.digest(curve_secret, b"filterbed udp abcd", "sha256"))
    assert msgpack.unpackb(cipher.decrypt(datagram[4:16], datagram[16:], b"\2\0\0\0")) == ["packet", *packet]
    assert b"secret" not in datagram and datagram != ours.encode(2, packet) and ours.decode(2, datagram) == packet

    plain = DatagramCodec(b"abcd", None)
    flipped = [datagram[:i] + bytes([datagram[i] ^ 1]) + datagram[i + 1 :] for i in range(len(datagram))]
    foreign = [
        *flipped,
        *(datagram[:length] for length in range(len(datagram))),
        datagram[:4] + ours.encode(0, packet)[4:],
        DatagramCodec(b"efgh", secret).encode(2, packet),
        plain.encode(2, packet),
    ]
    not_packets = [plain.encode(2, packet._replace(token=b"efgh")), datagram[:4] + encode(Readings(b"abcd", 0, 0, b""))]
    for decoder, datagrams in ((ours, foreign), (plain, not_packets)):
        for each in datagrams:
            with pytest.raises(Malformed):
                decoder.decode(2, each)
