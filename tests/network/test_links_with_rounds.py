"""What the rounds of a step share on a link and what they do not; and what its two directions share."""

import numpy as np
import pytest
from helpers import inline, pair, refusal, write

ROUNDS, STEPS, TRIALS = 4, 64, 60


def packets(trials=TRIALS, **network):
    scenario = pair(STEPS, **{"rounds": ROUNDS} | network)
    table = inline(scenario, filter="consensus", trials=trials, record=trials).packets.to_pandas()
    return table.sort_values(["sender", "trial", "step", "round"])


def by_round(column):
    """[trial, step, round]"""
    return column.to_numpy().reshape(-1, STEPS, ROUNDS)


def rounds_late(table):
    return (table.arrival_step - table.step) * ROUNDS + table.arrival_round - table["round"]


def test_each_round_is_lost_independently_and_round_0_as_with_one_round():
    lost = by_round(packets(loss=0.3).fate == "lost")
    np.testing.assert_allclose(lost.mean(axis=(0, 1)), 0.3, atol=0.025)
    np.testing.assert_allclose(np.corrcoef(lost.reshape(-1, ROUNDS).T), np.eye(ROUNDS), atol=0.05)
    np.testing.assert_array_equal(lost[..., 0].ravel(), packets(loss=0.3, rounds=1).fate == "lost")


def test_a_burst_lasts_for_whole_steps_and_loses_each_round_independently():
    bursts = {"kind": "gilbert_elliott", "p": 0.1, "r": 0.2}
    bad, lost = (by_round(packets(loss=bursts | {"loss_bad": share}).fate == "lost") for share in (1, 0.5))
    assert (bad == bad[..., :1]).all() and not lost[~bad].any()
    np.testing.assert_allclose(np.corrcoef(lost[bad[..., 0]].T), np.eye(ROUNDS), atol=0.1)


@pytest.mark.parametrize(
    "network",
    [
        {"loss": {"kind": "trace", "file": "t.csv", "start": "random"}},
        {"schedule": "random"},
        {"schedule": {"kind": "event", "threshold": 1}},
    ],
)
def test_traces_and_schedules_move_once_a_step(network):
    write("t.csv", "lost\n0\n1\n1\n0\n0\n")
    fates = by_round(packets(trials=5, **network).fate)
    assert (fates == fates[..., :1]).all() and len(set(fates.ravel())) == 2
    np.testing.assert_array_equal(fates[..., 0].ravel(), packets(trials=5, rounds=1, **network).fate)


@pytest.mark.parametrize(
    ("delay", "expected"),
    [
        (0.2, {0}),
        (0.25, {1}),
        ("17ms", {6}),
        ({"kind": "uniform", "high": 1}, set(range(8))),
        ({"kind": "uniform", "low": 0.25, "high": 0.5}, {1, 2}),
    ],
)
def test_a_delay_is_rounded_down_to_rounds(delay, expected):
    assert set(rounds_late(packets(trials=2, delay=delay)).dropna()) == expected


def test_the_rounds_of_a_step_share_its_bandwidth():
    two_packets_a_step = {"encoding": {"header": 4}, "bandwidth": {"rate": 40, "queue": 1}}
    table = packets(trials=1, **two_packets_a_step)
    assert table.fate.tolist()[:-2] == ["delivered", "overflow"] * (2 * STEPS - 1)
    assert set(rounds_late(table).dropna()) == {2}


@pytest.mark.parametrize("symmetric", [True, False])
def test_both_directions_share_their_draws_if_asked(symmetric):
    faults = {"loss": {"kind": "gilbert_elliott", "p": 0.1, "r": 0.3}, "delay": {"kind": "exponential", "mean": 1}}
    table = packets(trials=3, topology="full", symmetric=symmetric, **faults)
    there, back = np.split(rounds_late(table).fillna(-1).to_numpy(), 2)
    assert len(set(there)) > 5 and (there == back).all() == symmetric


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"network.rounds": 0}, "network.rounds must be at least 1"),
        ({"network.rounds": 1000, "steps": 2_000_000}, "2,000,000,000 rounds in all"),
        ({"assume": {"network.rounds": 3}}, "changes network.rounds"),
    ],
)
def test_mistakes(keys, expected):
    assert expected in refusal(pair(5), **keys)
