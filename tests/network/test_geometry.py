"""Links that depend on the nodes' positions."""

import itertools

import numpy as np
import pytest
from helpers import fates_add_up, index_of, inline, linear, pair, refusal, write
from scipy import stats

import filterbed
from filterbed.network.loss.path_loss import bit_error_rate


def apart(distance, steps=100, **network):
    return pair(steps, **network) | {"nodes": [{"position": [1, 1]}, {"position": [1, f"1 + {distance}"]}]}


def lost(scenario, trials=100, **keys):
    """[trial, packet]"""
    table = inline(scenario, trials=trials, record=trials, **keys).packets.to_pandas()
    return (table.sort_values(["trial", "sender", "step"]).fate == "lost").to_numpy().reshape(trials, -1)


def wandering(**network):
    """Node 1 stands still, node 2 moves with the plant, and node 3 oscillates."""
    scenario = linear(trials=4, period="20ms", network={"topology": {"kind": "disk", "radius": 1.5}} | network)
    for node, position in zip(scenario["nodes"], [[0, 0], ["x1", "x2"], ["3*sin(k/5)", 0]], strict=True):
        node["position"] = position
    return scenario


def distances_in(table, truth):
    """Return the distance that each packet of `wandering` had to cross."""
    k = table.step.to_numpy()
    positions = np.array([np.zeros((len(k), 2)), truth[table.trial, k], np.column_stack([3 * np.sin(k / 5), 0 * k])])
    sender, receiver = (positions[table[end].astype(int) - 1, range(len(k))] for end in ("sender", "receiver"))
    return np.linalg.norm(sender - receiver, axis=1)


def test_a_disk_links_the_nodes_within_its_radius_and_says_if_that_leaves_some_apart():
    sensor = {"H": 1, "R": 1, "position": {"kind": "random", "size": 100}}
    result = inline(linear(steps=1, nodes=25, sensor=sensor, network={"topology": {"kind": "disk", "radius": 18}}))
    positions = index_of(result.folder)["places"]["nodes"]
    near = {
        (a, b)
        for a, b in itertools.permutations(positions, 2)
        if np.hypot(*np.subtract(positions[a], positions[b])) <= 18
    }
    assert {(link["sender"], link["receiver"]) for link in result.table("links").to_pylist()} == near != set()
    assert "the disk leaves the network in" in result.summary["warnings"][0]

    on_the_edge = inline(apart("0.1 + 0.2", topology={"kind": "disk", "radius": 0.3}, links=None))
    assert len(on_the_edge.table("links")) == 2 and on_the_edge.summary["warnings"] == []


def test_nodes_that_move_go_out_of_range_under_every_engine():
    scenario = wandering(loss="distance > 1", duplicate="distance < 0.5", rounds=2) | {"filter": "consensus"}
    result = filterbed.run(scenario)
    table = result.packets.to_pandas()
    copies, table = table[table.fate == "duplicate"], table[table.fate != "duplicate"]
    distances = distances_in(table, result.truth)
    expected = np.select([distances > 1.5, distances > 1], ["out_of_range", "lost"], "delivered")
    assert table.fate.tolist() == expected.tolist() and len(set(expected)) == 3
    assert len(copies) == (distances < 0.5).sum() > 0

    summary = result.summary
    assert fates_add_up(summary) and summary["malformed_frames"] == 0
    assert summary["bytes_sent"] == table.bytes[distances <= 1.5].sum()
    assert summary["numbers_sent"] == (6 + 1) * (distances <= 1.5).sum()  # the information and the degree
    assert summary["fingerprint"] == inline(scenario).summary["fingerprint"]
    assert summary["fingerprint"] == filterbed.replay(result).summary["fingerprint"]


def test_nodes_go_out_of_range_on_the_real_time_clock():
    result = filterbed.run(wandering(), trials=1, clock="realtime", steps=60)
    table, events = result.packets.to_pandas(), result.table("events").to_pandas()
    late = events.query("kind == 'missed_reading'")  # then the distances were late as well
    table = table[~table.step.isin(late.step)]
    assert ((table.fate == "out_of_range") == (distances_in(table, result.truth) > 1.5)).all()
    np.testing.assert_array_equal(filterbed.replay(result).estimates, result.estimates)


def test_an_expression_draws_as_a_constant_does():
    by_distance = apart(30, loss="(distance/reach)^2") | {"parameters": {"reach": 60}}
    np.testing.assert_array_equal(lost(by_distance, 3), lost(apart(30, loss=0.25), 3))
    np.testing.assert_array_equal(
        inline(by_distance, filter="fading_consensus").estimates,
        inline(apart(30, loss=0.25), filter="fading_consensus").estimates,
    )


def test_an_expression_in_the_step_is_clipped_and_gives_way_to_the_timeline():
    faults = [{"kind": "link", "start": 90, "end": 95, "loss": 0}, {"kind": "link", "end": 5, "loss": "k < 3"}]
    shares = lost(pair(100, loss="(k - 20)/50"), 400, faults=faults).mean(axis=0)
    expected = np.clip((np.arange(100) - 20) / 50, 0, 1)
    expected[90:95], expected[:3] = 0, 1
    np.testing.assert_allclose(shares, expected, atol=0.08)
    is_certain = expected % 1 == 0
    np.testing.assert_array_equal(shares[is_certain], expected[is_certain])


def test_the_bit_error_rate_is_that_of_the_standard():
    """These points of its curve are the ones that ns-3 tests its own model of IEEE 802.15.4 against."""
    published = {5: 7.38e-14, 2: 5.13e-7, -1: 0.00114, -4: 0.0391}
    np.testing.assert_allclose(bit_error_rate(np.array(list(published))), list(published.values()), rtol=0.01)


def test_the_bit_error_rate_is_that_of_sixteen_orthogonal_symbols():
    """Four bits to a symbol, and noncoherent detection, by brute force."""
    rng = np.random.default_rng(0)
    received = (rng.normal(size=(100_000, 16)) + 1j * rng.normal(size=(100_000, 16))) / 2**0.5
    received[:, 0] += (20 * 10 ** (-6 / 10)) ** 0.5
    wrong_bits = np.bitwise_count(np.abs(received).argmax(axis=1))
    assert bit_error_rate(np.array(-6)) == pytest.approx(wrong_bits.mean() / 4, rel=0.03)


@pytest.mark.parametrize(("keys", "size"), [({"bytes": 20}, 20), ({}, 58)])
def test_path_loss_depends_on_the_distance_and_the_size(keys, size):
    radio = {"kind": "path_loss", "power": 3, "noise": -96, "reference": 50, "exponent": 2.5, "shadowing": 0}
    at_minus_one_decibel = apart(100, loss=radio | keys, encoding={"header": 50})
    assert lost(at_minus_one_decibel).mean() == pytest.approx(1 - (1 - 0.00114) ** (8 * size), abs=0.015)


def test_shadowing_stays_with_a_pair_of_nodes_for_a_trial():
    radio = {"kind": "path_loss", "shadowing": 20, "bytes": 20}
    there, back = lost(apart(30, 30, loss=radio, topology="full"), 1000).reshape(1000, 2, 30).mean(axis=2).T
    assert np.corrcoef(there, back)[0, 1] > 0.99
    margin = 100 - 40.2 - 30 * np.log10(30) + 1.7  # half of such frames are lost at about -1.7 dB
    assert (there > 0.5).mean() == pytest.approx(stats.norm.sf(margin / 20), abs=0.04)


DISK = {"kind": "disk", "radius": 5}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"network.topology": "disk"}, "needs a radius"),
        ({"network.topology": DISK, "nodes.1.position": None}, "topology needs the distance between nodes, and node 2"),
        ({"network.topology": DISK, "nodes.1.position": 1}, "node 2 has 1 coordinate"),
        ({"network.loss": "path_loss", "nodes.0.position": None}, "has a loss that needs the distance"),
        ({"faults": [{"kind": "link", "loss": "distance"}], "nodes.0.position": None}, "faults[0] needs the distance"),
        ({"network.loss": "distanse/9"}, "did you mean 'distance'?"),
        ({"network.loss": "10% + k/100"}, "write 10% as 0.1"),
        ({"network.loss": "k/100 + 10 %"}, "write 10% as 0.1"),
        ({"network.loss": "10 +\n 5%"}, "write 10% as 0.1"),
        ({"network.loss": "k/100 > 5%"}, "write 10% as 0.1"),
        ({"network.loss": "p + 5%", "parameters.p": 0.1}, "write 10% as 0.1"),
        ({"network.loss": "where(k > 5, 10%, 0)"}, "write 10% as 0.1"),
        ({"network.loss": "x1*k"}, "network.loss uses the unknown name 'x1'"),
        (
            {
                "network.topology": DISK,
                "nodes.1.position": ["x1", 0],
                "plant.recording": "r.csv",
                "sensor.columns": "y",
            },
            "needs the position of node 2, and the table has no true x1 at step 1",
        ),
    ],
)
def test_mistakes(keys, expected):
    write("r.csv", "x1,y\n1,1\n,1\n")
    assert expected in refusal(apart(3, steps=2), **keys)


@pytest.mark.parametrize("loss", ["(k % 2) * 100%", "k*1 % 2", "-(k % -2)"])
def test_a_percent_sign_is_a_remainder_or_a_percentage(loss):
    packets = inline(apart(3, steps=6, loss=loss)).packets.to_pandas()
    assert ((packets.fate == "lost") == (packets.step % 2 == 1)).all()


def test_a_probability_with_no_value_ends_the_run():
    with pytest.raises(
        filterbed.RunError, match=r"'sqrt\(distance - k\)' of a link has no value at step 4 and the dist"
    ):
        inline(apart(3, loss="sqrt(distance - k)"))
