"""`local`, `intersection`, `relay` and the central filter against FilterPy and against brute force."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers import inline, linear
from scipy.linalg import block_diag

EXACT = {"rtol": 0, "atol": 1e-9}
NODES = linear()["nodes"]


def kalman(result, trial, heard, until=40, start=([1, -1], [[1, 0], [0, 1]])):
    """FilterPy's estimates from the readings of the nodes `heard(k)`, step by step."""
    kf = KalmanFilter(dim_x=2, dim_z=1)
    kf.x, kf.P = np.array(start[0], float), np.array(start[1], float)
    kf.F, kf.Q = np.array([[0.9, 0.2], [-0.2, 0.9]]), np.diag([0.1, 0.2])
    estimates = []
    for k in range(until):
        if nodes := heard(k):
            z = np.concatenate([result.readings[str(i + 1)][trial, k] for i in nodes])
            H, R = np.vstack([NODES[i]["H"] for i in nodes]), block_diag(*(NODES[i]["R"] for i in nodes))
            seen = ~np.isnan(z)
            kf.dim_z = int(seen.sum())
            if kf.dim_z:
                kf.update(z[seen], R[np.ix_(seen, seen)], H[seen].astype(float))
        estimates.append((kf.x.copy(), kf.P.copy()))
        kf.predict()
    return tuple(np.array(part) for part in zip(*estimates, strict=True))


@pytest.mark.parametrize("sensor", [{}, {"every": 3, "schedule": "round_robin"}])
def test_local_equals_filterpy(sensor):
    result = inline(linear(sensor=sensor), filter="local", trials=2)
    for node in range(3):
        x, P = kalman(result, 1, lambda k, node=node: [node])
        np.testing.assert_allclose(result.estimates[1, :, node], x, **EXACT)
        np.testing.assert_allclose(result.covariances[1, :, node], P, **EXACT)
    assert result.summary["packets"]["sent"] == 0


def test_a_start_of_its_own_widens_p0_by_the_offset():
    result = inline(linear(), filter="local", **{"nodes.0.x0": [3, 0]})
    x, _ = kalman(result, 0, lambda k: [0], start=([3, 0], np.eye(2) + np.outer([2, 1], [2, 1])))
    np.testing.assert_allclose(result.estimates[0, :, 0], x, **EXACT)


@pytest.mark.parametrize("name", ["relay", "intersection"])
def test_on_a_complete_lossless_graph_every_node_is_the_central_kalman_filter(name):
    result = inline(linear(), filter=name, central=True)
    x, P = kalman(result, 0, lambda k: [0, 1, 2])
    for node in range(3):
        np.testing.assert_allclose(result.estimates[0, :, node], x, **EXACT)
        np.testing.assert_allclose(result.covariances[0, :, node], P, **EXACT)
    assert result.summary["central"]["mse"] == pytest.approx(((x - result.truth[0]) ** 2).sum(axis=1).mean())


def test_relay_equals_filtering_again_from_the_start_with_all_that_has_arrived():
    network = {"topology": "line", "loss": 0.4, "delay": {"kind": "uniform", "high": 3}, "duplicate": 0.2}
    result = inline(linear(steps=20, network=network), filter={"kind": "relay", "window": 20}, trials=3)
    arrivals = result.packets.to_pandas().query("trial == 2 and fate == 'delivered'")
    known, sent = [set(), set(), set()], {}
    for k in range(20):
        for node in range(3):
            known[node].add((node, k))
            sent[str(node + 1), k] = set(known[node])
        for packet in arrivals[arrivals.arrival_step == k].itertuples():
            known[int(packet.receiver) - 1] |= sent[packet.sender, packet.step]
        x, _ = kalman(result, 2, lambda step: [node for node in range(3) if (node, step) in known[0]], k + 1)
        np.testing.assert_allclose(result.estimates[2, k, 0], x[-1], **EXACT)


def test_relay_with_correlated_noises_equals_conditioning_the_joint_gaussian():
    steps, a, joint = 8, 0.8, np.array([[1, 0.5, -0.2], [0.5, 2, 0.6], [-0.2, 0.6, 1]])
    scenario = {
        "steps": steps,
        "plant": {"A": a, "Q": 1, "x0": [0], "P0": 3},
        "nodes": [{"H": 1, "R": 2, "S": 0.5}, {"H": 2, "R": 1, "S": -0.2}],
        "cross_covariance": 0.6,
        "network": {"topology": "full"},
    }
    result = inline(scenario, filter="relay")
    sources, covariance = np.eye(1 + 3 * steps), block_diag(3, *[joint] * steps)  # x(0), then w, v1, v2 by step
    state, rows = sources[0], []
    for k in range(steps):
        rows += [state + sources[2 + 3 * k], 2 * state + sources[3 + 3 * k]]
        Y = np.array(rows)
        y = np.concatenate(list(result.readings.values()), axis=2)[0, : k + 1].ravel()
        expected = state @ covariance @ Y.T @ np.linalg.solve(Y @ covariance @ Y.T, y)
        assert result.estimates[0, k, 0, 0] == pytest.approx(expected, abs=1e-9)
        state = a * state + sources[1 + 3 * k]


@pytest.mark.parametrize("sensor", [{"resolution": 1.5}, {"saturation": 0.5}, {"resolution": 1, "saturation": 1.5}])
def test_relay_takes_a_coarse_reading_as_the_mean_of_all_states_that_give_it(sensor):
    plant = {"A": 1, "Q": 1, "x0": [0.3], "P0": 2}
    scenario = {"steps": 1, "plant": plant, "nodes": [{"H": 1, "R": 0.2, "bias": 0.1, **sensor}]}
    result = inline(scenario, filter="relay", trials=20_000, record=20_000)
    y, truth, estimate = result.readings["1"].ravel(), result.truth.ravel(), result.estimates.ravel()
    values, counts = np.unique(y, return_counts=True)
    assert (counts > 1500).sum() >= 2
    for value in values[counts > 1500]:
        assert estimate[y == value][0] == pytest.approx(truth[y == value].mean(), abs=0.04)
        assert result.covariances.ravel()[y == value][0] == pytest.approx(truth[y == value].var(), rel=0.08)


def test_intersection_uses_a_late_packet_and_stays_consistent():
    late, alone = (inline(linear(), trials=400, network=network).summary for network in ({"delay": 1}, {"loss": 1}))
    assert late["mse"] < 0.9 * alone["mse"]
    assert late["nees"] < 1.02


def test_the_summary_is_the_mean_over_trials_steps_and_live_nodes():
    result = inline(
        linear(burn_in=20, faults=[{"kind": "crash", "node": 1, "start": 25, "end": 32}]), trials=6, record=6
    )
    error, P = (result.estimates - result.truth[:, :, None])[:, 20:], result.covariances[:, 20:]
    live = ~np.isnan(error).any(axis=3)
    assert not live.all()
    error, P = error[live], P[live]
    assert result.summary["mse"] == pytest.approx((error**2).sum(axis=1).mean())
    assert result.summary["bound"] == pytest.approx(np.trace(P, axis1=1, axis2=2).mean())
    assert result.summary["nees"] == pytest.approx(np.vecdot(error, np.matvec(np.linalg.inv(P), error)).mean() / 2)
