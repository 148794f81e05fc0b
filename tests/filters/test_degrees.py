"""Metropolis weights, and the degrees that a filter is told, where nodes move in and out of reach."""

import numpy as np
import pytest
from helpers import ROOT, inline, write

import filterbed

EXAMPLE = f"{ROOT}/docs/examples/consensus.py:Consensus"
RADIUS = 1.5


def in_a_disk(positions, **changes):
    return {
        "steps": 12,
        "trials": 3,
        "plant": {"A": 0.9, "Q": 1, "x0": 0, "P0": 1},
        "sensor": {"H": 1, "R": 1},
        "nodes": [{"position": position} for position in positions],
        "network": {"topology": {"kind": "disk", "radius": RADIUS}, "rounds": 2},
    } | changes


@pytest.mark.parametrize("filter", ["consensus", "diffusion", EXAMPLE], ids=["consensus", "diffusion", "example"])
def test_nodes_that_creep_do_as_well_as_those_that_stand(filter):
    standing, creeping = (
        inline(in_a_disk([[i, y] for i in range(4)], steps=5), filter=filter).estimates for y in (0, "1e-9*k")
    )
    np.testing.assert_allclose(creeping, standing, atol=1e-12)


ROAMING = [0, 1, "3*sin(k)", "x1", "2 - x1"]


def in_reach(truth):
    """bool [trial, step, node, node] for `ROAMING`."""
    x, k = truth[..., 0], np.arange(truth.shape[1])
    positions = np.stack(np.broadcast_arrays(0, 1, 3 * np.sin(k), x, 2 - x), axis=-1)
    return (np.abs(positions[..., None] - positions[..., None, :]) <= RADIUS) & ~np.eye(5, dtype=bool)


@pytest.mark.parametrize("engine", ["inline", pytest.param("processes", marks=pytest.mark.slow)])
def test_consensus_mixes_with_the_metropolis_matrix_of_each_step_and_trial(engine):
    result = filterbed.run(in_a_disk(ROAMING), filter="consensus", engine=engine)
    linked = in_reach(result.truth)
    d = linked.sum(axis=-1)
    W = linked / (1 + np.maximum(d[..., None], d[..., None, :]))
    W += np.eye(5) * (1 - W.sum(axis=-1, keepdims=True))
    assert len(np.unique(d)) == 5

    y = np.concatenate(list(result.readings.values()), axis=-1)  # [trial, step, node]
    x, P = np.zeros((3, 5)), np.ones((3, 5))
    for k in range(12):
        two_rounds = W[:, k] @ W[:, k]
        P, q = 1 / np.matvec(two_rounds, 1 / P + 5), np.matvec(two_rounds, x / P + 5 * y[:, k])
        np.testing.assert_allclose(result.estimates[:, k, :, 0], P * q, atol=1e-10)
        x, P = 0.9 * P * q, 0.81 * P + 1


TOLD = """\
import filterbed

class Told(filterbed.Filter):
    def setup(self):
        assert set(self.degrees.values()) == {4}  # also after a crash, so weights that are fixed here stay valid

    def update(self, k, y, packets):
        return [self.own_degree() + 10 * self.degrees["1"] + 100 * self.degrees["4"]], self.P
"""


def test_what_a_filter_is_told():
    write("told.py", TOLD)
    crash = {"kind": "crash", "node": 2, "start": 3, "end": 5}
    result = inline(in_a_disk(ROAMING, faults=[crash], assume={"nodes.2.position": "k"}), filter="told.py:Told")
    linked = in_reach(result.truth)
    first = linked[..., 0, :3].sum(axis=-1, keepdims=True) + 2  # the last two nodes follow the truth
    expected = (linked.sum(axis=-1) + 10 * first + 100 * 4).astype(float)
    expected[:, 3:5, 1] = np.nan
    np.testing.assert_array_equal(result.estimates[..., 0], expected)


def test_a_neighbour_that_sends_no_degree_or_a_false_one_leaves_the_weights_valid():
    """With equal priors and sensors, valid weights give a weighted mean of the readings, shrunk toward the prior."""
    write("mine.py", (ROOT / "docs/examples/consensus.py").read_text() + '\n    sends = needs = ("vector", "matrix")\n')
    lie = {"kind": "tamper", "node": 3, "field": "degree", "mode": "scale", "value": -1}
    scenario = in_a_disk(ROAMING, steps=1, trials=10, faults=[lie], filter="consensus")
    result = inline(scenario, **{"nodes.0.filter": "mine.py:Consensus"})
    y = np.concatenate(list(result.readings.values()), axis=-1)
    mean = result.estimates[..., 0] * 6 / 5
    assert (y.min(axis=-1, keepdims=True) - 1e-12 <= mean).all() and (
        mean <= y.max(axis=-1, keepdims=True) + 1e-12
    ).all()
