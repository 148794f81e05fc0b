"""`consensus`, `diffusion` and `kalman_consensus`, against their equations in matrix form and a separate table."""

import numpy as np
import pytest
from helpers import ROOT, inline, linear, refusal

import filterbed

EXAMPLES = ROOT / "docs/examples"
ROUGH = {"loss": 0.2, "duplicate": 0.2, "delay": {"kind": "exponential", "mean": 0.15}}
FILTERS = {
    "both": "consensus",
    "information": {"kind": "consensus", "average": "information"},
    "measurements": {"kind": "consensus", "average": "measurements"},
    "diffusion": "diffusion",
    "kalman_consensus": "kalman_consensus",
    "averaged": {"kind": "kalman_consensus", "average_estimates": True},
}


def line(**network):
    return linear(steps=25, network={"topology": "line"} | network)


def by_matrices(name, scenario, result):
    """[step, node, state]. All nodes at once, with the packets that the log has as on time."""
    rounds, plant = scenario["network"]["rounds"], scenario["plant"]
    heard = np.zeros((scenario["steps"], rounds, 3, 3))  # [..., receiver, sender]
    for p in result.packets.to_pandas().query("fate == 'delivered' and arrival_step == step").itertuples():
        heard[p.step, p.round, int(p.receiver) - 1, int(p.sender) - 1] = (
            p.arrival_round == p.round or name == "kalman_consensus"
        )
    metropolis = heard / 3  # on a line of three, every link has an end of degree 2
    metropolis += np.eye(3) * (1 - metropolis.sum(axis=-1, keepdims=True))

    A, Q = np.array(plant["A"]), np.diag(plant["Q"]["diag"])
    H = [np.array(node["H"]) for node in scenario["nodes"]]
    weighted = [h.T @ np.linalg.inv(np.atleast_2d(node["R"])) for h, node in zip(H, scenario["nodes"], strict=True)]
    x, P = np.tile(plant["x0"], (3, 1)), np.tile(np.eye(2), (3, 1, 1))
    estimates = []
    for k in range(scenario["steps"]):
        U = np.array([g @ h for g, h in zip(weighted, H, strict=True)])
        u = np.array([g @ y[0, k] for g, y in zip(weighted, result.readings.values(), strict=True)])
        Y = np.linalg.inv(P)
        q = np.matvec(Y, x)
        if name in ("diffusion", "kalman_consensus", "averaged"):
            U, u = (np.tensordot(heard[k, 0] + np.eye(3), each, 1) for each in (U, u))
            M = np.linalg.inv(Y + U)
            psi = np.matvec(M, q + u)
            pull = heard[k, 0] @ x - heard[k, 0].sum(axis=1)[:, None] * x
            gamma = 0.1 / (1 + np.sqrt((P**2).sum(axis=(1, 2))))
            x = metropolis[k, 1] @ psi if name == "diffusion" else psi + gamma[:, None] * np.matvec(P, pull)
            for later in heard[k, 1:] if name == "averaged" else []:
                laplacian = np.diag(later.sum(axis=1)) - later
                x = x - gamma[:, None] * np.matvec(P, laplacian @ x)
        else:
            W = np.linalg.multi_dot(metropolis[k, ::-1])
            U, u = (np.tensordot(W, each, 1) * (1 if name == "information" else 3) for each in (U, u))
            if name != "measurements":
                Y, q = (np.tensordot(W, each, 1) for each in (Y, q))
            M = np.linalg.inv(Y + U)
            x = np.matvec(M, q + u)
        estimates.append(x)
        x, P = x @ A.T, A @ M @ A.T + Q
    return np.array(estimates)


@pytest.mark.parametrize("name", FILTERS)
def test_it_follows_its_equations_under_loss_delay_and_duplication(name):
    scenario = line(rounds=3, **ROUGH)
    result = inline(scenario, filter=FILTERS[name])
    np.testing.assert_allclose(result.estimates[0], by_matrices(name, scenario, result), atol=1e-10)


@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize(
    ("example", "name"),
    [("consensus.py:Consensus", "consensus"), ("kalman_consensus.py:KalmanConsensus", "kalman_consensus")],
)
def test_the_examples_of_the_docs_are_the_built_in_filters(example, name, rounds):
    scenario = line(rounds=rounds, **ROUGH) | {
        "trials": 3,
        "faults": [{"kind": "crash", "node": 3, "start": 5, "end": 9}],
    }
    own, built_in = (inline(scenario, filter=each) for each in (f"{EXAMPLES}/{example}", name))
    np.testing.assert_allclose(own.estimates, built_in.estimates, atol=1e-10)
    np.testing.assert_allclose(own.covariances, built_in.covariances, atol=1e-10)


@pytest.mark.slow
def test_consensus_tends_to_the_central_filter():
    study = filterbed.sweep(line(), {"network.rounds": [1, 4, 16, 64]}, filter="consensus", jobs=1)
    central = inline(linear(steps=25), filter="relay").estimates
    gaps = [np.abs(run.estimates - central).max() for run in study.runs]
    assert gaps == sorted(gaps, reverse=True) and gaps[0] > 0.1 and gaps[-1] < 1e-9
    assert study.table["numbers_per_step"].to_pylist() == [4 * 6 * rounds for rounds in (1, 4, 16, 64)]
    assert "Error against bytes" in filterbed.report(study).read_text()


@pytest.mark.parametrize("name", [*FILTERS, "hybrid"])
def test_angles_on_different_turns_are_the_same_angle(name):
    scenario = line(rounds=2, loss=0.3) | {"plant": {"A": 1, "Q": 0.01, "x0": [3.1, 0], "P0": 0.1, "angles": "x1"}}
    scenario["nodes"] = [{"H": [1, 0], "R": 0.1, "angles": 0}] * 2 + [{"H": [0, 1], "R": 0.1}]
    plain, turned = (
        inline(scenario, filter=FILTERS.get(name, name), **{"nodes.1.x0": [3.1 + turn, 0]}) for turn in (0, -2 * np.pi)
    )
    np.testing.assert_allclose(np.sin((turned.estimates - plain.estimates) / 2), 0, atol=1e-9)


@pytest.mark.parametrize("name", FILTERS)
def test_it_says_when_its_bound_is_not_guaranteed(name):
    def warnings(**network):
        return inline(line(rounds=2, **network), filter=FILTERS[name]).summary["warnings"]

    assert warnings(topology="full") == []
    if name == "information":
        assert warnings(**ROUGH) == []
    else:
        assert "not all hear each other" in warnings()[0] and "packet loss" in warnings(topology="full", loss=0.1)[0]


def test_refusals():
    assert "set network.rounds to 2" in refusal(line(), filter="diffusion")
    assert "needs one `average`" in refusal(line(), filter="consensus", **{"nodes.0.filter": FILTERS["information"]})
    assert "cannot listen to" in refusal(line(), filter="consensus", **{"nodes.0.filter": "kalman_consensus"})


# MSE and NEES on `cameras`, `turn` and `projectile`, from a separate implementation and other draws.
TABLE = {
    "consensus": ({"filter": "consensus"}, (100, 1.11), (35.8, 1.05), (0.149, 1.56)),
    "1 round": ({"filter": "consensus", "network.rounds": 1}, (529, 1.62), (48.3, 1.32), (0.202, 2.14)),
    "20 rounds": ({"filter": "consensus", "network.rounds": 20}, (87, 1.03), (34.3, 1.01), (0.0975, 1.01)),
    "information": ({"filter": FILTERS["information"]}, (193, 0.38), (49.8, 0.34), (0.202, 0.35)),
    "measurements": ({"filter": FILTERS["measurements"]}, (128, 1.11), (37.4, 1.08), (0.187, 1.97)),
    "diffusion": ({"filter": "diffusion"}, (1460, 0.88), (51.1, 0.72), (0.141, 0.68)),
    "kalman_consensus": ({"filter": "kalman_consensus"}, (3070, 0.98), (82.0, 0.84), (0.199, 0.93)),
    "central": ({"filter": "local", "network": None, "central": True}, (84, 1.00), (34.3, 1.01), (0.0955, 0.99)),
}
SCENARIOS = ("cameras", "turn", "projectile")


@pytest.mark.slow
@pytest.mark.parametrize("row", TABLE)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_reference_figures(scenario, row):
    keys, *figures = TABLE[row]
    mse, nees = figures[SCENARIOS.index(scenario)]
    summary = inline(scenario, trials=2000, record=0, **keys).summary
    means = summary.get("central", summary)
    tolerance = 0.08 if scenario == "cameras" else 0.03
    assert means["mse"] == pytest.approx(mse, rel=tolerance)
    assert means["nees"] == pytest.approx(nees, rel=tolerance)


@pytest.mark.slow
def test_averaging_halves_the_error_of_kalman_consensus_on_cameras():
    """The figure is from a separate implementation."""
    summary = inline("cameras", filter=FILTERS["averaged"], trials=2000, record=0).summary
    assert summary["mse"] == pytest.approx(1458, rel=0.08)
