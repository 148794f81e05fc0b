"""Roles started one by one: on loopback, and in network namespaces that the test makes."""

import asyncio
import contextlib
import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq
from helpers import PATIENCE, cli, index_of, inline, linear, logged_past, wait_until, write
from zmq.utils.monitor import recv_monitor_message

from filterbed.protocol.codec import MAX_FRAME
from filterbed.protocol.sockets import Security, Sockets

SCENARIO = linear(nodes=linear()["nodes"][:2], network={"topology": "full", "loss": 0.2})


def coordinator(start, *arguments):
    process = start("coordinator", write("s.json", SCENARIO), "--listen=127.0.0.1:0", "--json", "--out=out", *arguments)
    return process, re.search(r"tcp://[\d.:]+", process.stderr.readline())[0]


def summary_of(process):
    return json.loads(process.communicate(timeout=PATIENCE)[0])


def test_roles_join_from_three_hosts_in_any_order_with_a_shared_key(hosts, start):
    key = ("--key-file", write("key", "a long enough shared secret\n"))
    contact = ("--coordinator", "10.77.0.1:5555", *key)
    members = [start("node", 2, *contact, prefix=hosts[2]), start("plant", *contact, prefix=hosts[1])]
    head = start("coordinator", write("s.json", SCENARIO), "--listen=10.77.0.1:5555", "--json", *key, prefix=hosts[0])
    members.append(start("node", 1, *contact, prefix=hosts[1]))
    assert summary_of(head)["fingerprint"] == inline(SCENARIO).summary["fingerprint"]
    assert [each.wait(PATIENCE) for each in [head, *members]] == [0] * 4


def test_going_beyond_loopback_needs_a_key_or_a_flag(hosts, start):
    for arguments in (("coordinator", "fading", "--listen=0.0.0.0:5555"), ("node", 1, "--coordinator=10.77.0.2")):
        refused = start(*arguments, prefix=hosts[0])
        assert "--trusted-network" in refused.communicate(timeout=PATIENCE)[1]
        assert refused.returncode == 2


def test_a_name_to_listen_on_that_does_not_resolve_is_named(hosts, start):
    refused = start("coordinator", "fading", "--listen=nowhere.invalid:5555", "--trusted-network", prefix=hosts[0])
    assert "the name nowhere.invalid does not resolve" in refused.communicate(timeout=PATIENCE)[1]
    assert refused.returncode == 2


@pytest.mark.slow
def test_inject_dials_another_machines_address_only_when_asked(hosts, start):
    key = ("--key-file", write("key", "a long enough shared secret"))
    head = start("coordinator", "fading", "--listen=10.77.0.2:5555", *key, prefix=hosts[1])
    head.stderr.readline()
    index = index_of(inline(SCENARIO, out="elsewhere").folder) | {
        "status": "running",
        "address": "tcp://10.77.0.2:5555",
    }
    write("elsewhere/run.json", index)

    def inject(host, *arguments, **options):
        process = start("inject", "status", *arguments, *key, prefix=host, **options)
        return "".join(process.communicate(timeout=PATIENCE)), process.returncode

    text, code = inject(hosts[0], "--run=elsewhere")
    assert code == 2 and "add --coordinator tcp://10.77.0.2:5555" in text
    assert "docker compose exec coordinator filterbed inject -- status" in text
    assert subprocess.check_output([*hosts[0], "ip", "neighbour", "show", "10.77.0.2"]) == b""  # not even ARP
    assert inject(hosts[0], "--coordinator=10.77.0.2:5555")[1] == inject(hosts[1], "--run=elsewhere")[1] == 0

    write("elsewhere/run.json", index | {"container": "--privileged"})
    text, code = inject(hosts[1], "--run=elsewhere")
    assert code == 3 and "its id is unknown" in text and "docker compose exec" in text


@pytest.mark.slow
def test_a_wrong_key_or_none_is_refused_and_a_missing_node_is_named(start):
    head, address = coordinator(start, "--key-file", write("key", "a long enough shared secret"))
    for key in (["--key-file", write("other", "another long enough secret")], []):
        assert "the key is wrong" in cli("node", 1, "--coordinator", address, *key, code=2).stderr
    head.kill()
    shutil.rmtree("out")
    head, address = coordinator(start, "--timeout=1")
    assert summary_of(head)["error"] == "the plant, node 1, node 2 did not join within 1 s"
    assert head.returncode == 3


def test_knowing_the_public_key_is_not_enough(start):
    _, address = coordinator(start, "--key-file", write("key", "a long enough shared secret"))
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger = 0
        stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
        stranger.curve_serverkey = zmq.curve_public(Security.from_options(Path("key"), False).secret)
        with stranger.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            stranger.connect(address)
            assert monitor.poll(PATIENCE * 1000)
            assert recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH


@pytest.mark.slow
def test_strangers_are_refused_bad_frames_are_counted_and_the_run_goes_on(start):
    head, address = coordinator(start)
    members = [start("node", 1, "--coordinator", address), start("plant", "--coordinator", address)]
    junk = [b"", b"\xc1", pickle.dumps(print), msgpack.packb(["packet", 1]), msgpack.packb(["stop", 3, "now"])]
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer, context.socket(zmq.PUSH) as push:
        dealer.linger = push.linger = PATIENCE * 1000
        dealer.rcvtimeo = PATIENCE * 1000
        dealer.connect(address)

        def answer(*join):
            dealer.send(msgpack.packb(["join", *join]))
            return msgpack.unpackb(dealer.recv())

        for frame in [*junk, bytes(MAX_FRAME + 1)]:
            dealer.send(frame)
        assert answer(2, "other fields") == ["refused", "it speaks protocol version 2, and the coordinator speaks 1"]
        assert "no node named '7'" in answer(1, "node", "7", "tcp://127.0.0.1:1")[1]
        inbox = wait_until(
            lambda: [c for c in members[0].net_connections() if c.status == psutil.CONN_LISTEN], "a bind"
        )
        push.connect(f"tcp://127.0.0.1:{inbox[0].laddr.port}")
        for frame in junk:
            push.send(frame)
    assert "the name is taken" in cli("node", 1, "--coordinator", address, code=2).stderr
    members.append(start("node", 2, "--coordinator", address))
    summary = summary_of(head)
    assert summary["malformed_frames"] == 2 * len(junk) + 1
    assert summary["fingerprint"] == inline(SCENARIO).summary["fingerprint"]
    assert [each.wait(PATIENCE) for each in members] == [0] * 3


@pytest.mark.parametrize("victim", [0, 2])
@pytest.mark.slow
def test_when_a_role_is_killed_the_others_end_by_themselves(start, victim):
    head, address = coordinator(start, "--steps=1000000")
    roles = [head, *(start(*role, "--coordinator", address) for role in (["plant"], ["node", 1], ["node", 2]))]
    logged_past("out", 0)
    roles.pop(victim).send_signal(signal.SIGKILL)
    expected = "node 1 died" if victim else "the coordinator is gone"
    assert [expected in each.communicate(timeout=PATIENCE)[1] for each in roles] == [True] * 3
    assert [each.returncode for each in roles] == [3] * 3


def test_the_key_is_checked_without_an_event_loop(monkeypatch):
    """Windows' default one cannot wait for a ZeroMQ socket."""
    monkeypatch.setattr(asyncio.SelectorEventLoop, "add_reader", None)
    with contextlib.closing(
        Sockets(Security.from_options(write("key", "a long enough shared secret"), False))
    ) as sockets:
        inbox, address = sockets.bind(zmq.PULL, "127.0.0.1")
        sender = sockets.client(zmq.PUSH)
        sender.connect(address)
        sender.send(b"admitted")
        assert inbox.poll(PATIENCE * 1000) and inbox.recv() == b"admitted"


def test_threads_encode_side_by_side_with_the_pure_python_msgpack():
    script = """\
import sys
from concurrent.futures import ThreadPoolExecutor
from filterbed.protocol import codec, messages
sys.setswitchinterval(1e-6)
sent = [messages.Waiting([str(i)] * 200) for i in range(100)]
assert list(map(codec.decode, ThreadPoolExecutor(4).map(codec.encode, sent))) == sent
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"MSGPACK_PUREPYTHON": "1"}, check=True, timeout=PATIENCE
    )
