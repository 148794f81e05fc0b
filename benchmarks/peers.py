"""The programs that filterbed is measured beside. A rate leaves start-up out, unless it says otherwise."""

import multiprocessing
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

NODES = 5
PAYLOAD = bytes(96)  # a prediction and a covariance of three states
# (sender, receiver) as in fading.yaml, counting from 0
LINKS = [(1, 0), (4, 0), (0, 1), (3, 1), (1, 2), (3, 2), (4, 2), (0, 3), (2, 3), (4, 3), (0, 4), (1, 4), (2, 4), (3, 4)]


def _run_nodes(target, *arguments):
    """The largest of the figures that five processes report."""
    context = multiprocessing.get_context("spawn")
    seconds = context.Queue()
    processes = [context.Process(target=target, args=(node, seconds, *arguments), daemon=True) for node in range(NODES)]
    for process in processes:
        process.start()
    largest = max(seconds.get(timeout=300) for _ in processes)
    for process in processes:
        process.join(30)
    return largest


def _zmq_node(node, seconds, steps, ports, barrier):
    import zmq

    context = zmq.Context()
    inbox = context.socket(zmq.PULL)
    ports[node] = inbox.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait(60)
    listeners = []
    for receiver in [receiver for sender, receiver in LINKS if sender == node]:
        listeners.append(context.socket(zmq.PUSH))
        listeners[-1].connect(f"tcp://127.0.0.1:{ports[receiver]}")
    expected, heard = sum(receiver == node for _, receiver in LINKS), [0] * (steps + 1)
    for k in range(steps + 1):
        if k == 1:  # step 0 waits for the connections
            barrier.wait(60)
            start = time.perf_counter()
        for listener in listeners:
            listener.send(k.to_bytes(4) + PAYLOAD[4:])
        while heard[k] < expected:
            heard[int.from_bytes(inbox.recv()[:4])] += 1
    seconds.put(time.perf_counter() - start)
    context.destroy(linger=5000)


def bare_zmq(steps):
    """Steps per second of pyzmq in lockstep over TCP, filtering nothing."""
    context = multiprocessing.get_context("spawn")
    return steps / _run_nodes(_zmq_node, steps, context.Array("i", NODES), context.Barrier(NODES))


def _sleeper(node, late, period, steps):
    start, count = time.monotonic(), 0
    for k in range(steps):
        for share in (0, 0.4):
            time.sleep(max(0, start + (k + share) * period - time.monotonic()))
        count += time.monotonic() > start + (k + 1) * period
    late.put(100 * count / steps)


def sleepers(period, steps):
    """The % of steps that the worst of five processes overruns by only sleeping: a test of the machine."""
    return _run_nodes(_sleeper, period, steps)


def _helics_node(node, seconds, steps, port):
    import helics as h

    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetCoreInitString(info, f"--broker_address=tcp://127.0.0.1:{port} --loglevel=error")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1)
    federate = h.helicsCreateValueFederate(f"node{node}", info)
    publication = h.helicsFederateRegisterGlobalPublication(federate, f"from{node}", h.HELICS_DATA_TYPE_RAW)
    senders = [sender for sender, receiver in LINKS if receiver == node]
    inputs = [h.helicsFederateRegisterSubscription(federate, f"from{sender}") for sender in senders]
    h.helicsFederateEnterExecutingMode(federate)
    start = time.perf_counter()
    for k in range(steps):
        h.helicsPublicationPublishBytes(publication, PAYLOAD)
        h.helicsFederateRequestTime(federate, k + 1)
        received = [h.helicsInputGetBytes(each) for each in inputs]
    assert all(len(data) == len(PAYLOAD) for data in received)
    seconds.put(time.perf_counter() - start)
    h.helicsFederateDisconnect(federate)
    h.helicsCloseLibrary()


def helics(steps):
    """Steps per second of five HELICS federates on its ZeroMQ core, filtering nothing."""
    import helics as h

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    broker = h.helicsCreateBroker(
        "zmq", "", f"--federates={NODES} --local_interface=tcp://127.0.0.1 --port={port} --loglevel=error"
    )
    try:
        return steps / _run_nodes(_helics_node, steps, port)
    finally:
        h.helicsBrokerDisconnect(broker)


def filterpy_loop(trials=50, steps=100):
    """Trial-steps per second of a plant and five plain Kalman filters in one loop, with no network."""
    from filterpy.kalman import KalmanFilter

    rng = np.random.default_rng(0)
    A, B = np.array([[0.9226, -0.633, 0], [1, 0, 0], [0, 1, 0]]), np.array([[0.5], [0], [0.2]])
    H = np.array([[23.738, 20.287, 0]])
    start = time.perf_counter()
    for _ in range(trials):
        filters, x = [KalmanFilter(dim_x=3, dim_z=1) for _ in range(NODES)], np.zeros((3, 1))
        for each in filters:
            each.F, each.H, each.Q, each.R, each.P = A, H, B @ B.T, np.array([[0.1]]), 0.01 * np.eye(3)
        for _ in range(steps):
            for each in filters:
                each.update(H @ x + 0.1**0.5 * rng.standard_normal())
                each.predict()
            x = A @ x + B * rng.standard_normal()
    return trials * steps / (time.perf_counter() - start)


def _seconds_of_python(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def plain_script(trials):
    """Trial-steps per second of the whole script."""
    return 100 * trials / _seconds_of_python(Path(__file__).with_name("plain_script.py"), trials)


def imports():
    """Seconds for a new interpreter to import what any run needs."""
    return _seconds_of_python("-c", "import numpy, zmq, pyarrow.parquet; from pydantic import BaseModel")


def cold_imports(count, at_once):
    """Seconds for this many new interpreters to import numpy and zmq."""
    start = time.perf_counter()
    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(lambda _: _seconds_of_python("-c", "import numpy, zmq"), range(count)))
    return time.perf_counter() - start
