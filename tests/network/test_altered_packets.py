"""`encoding` and `tamper`, as a receiver sees them."""

import struct

import numpy as np
import pytest
from helpers import inline, linear, pair, refusal, write

import filterbed

ECHO = """\
import filterbed

class Echo(filterbed.Filter):
    def message(self, k, y):
        return {"NAME": [SCALE * (k + 1), y[0]], "other": 7}

    def update(self, k, y, packets):
        self.log(other=packets[0]["other"] if packets else None)
        return packets[0]["NAME"] if packets else self.x, self.P
"""


def echo(name="pair", scale=1, trials=1, faults=None, **network):
    """Return the run, node 1's original message, and what node 2 received. The last two are [trial, step, entry]."""
    write("echo.py", ECHO.replace("NAME", name).replace("SCALE", str(scale)))
    scenario = linear(nodes=linear()["nodes"][:2], network={"topology": "full"} | network, faults=faults)
    result = inline(scenario, filter="echo.py:Echo", trials=trials, record=trials, ignore="overconfident")
    y = result.readings["1"][..., 0]
    return result, np.stack([np.ones_like(y) * scale * np.arange(1, 41), y], axis=-1), result.estimates[:, :, 1]


def tamper(**keys):
    return [{"kind": "tamper", "node": 1, "field": "pair", "start": 10, "end": 30} | keys]


@pytest.mark.parametrize(("bits", "code"), [(16, "e"), (32, "f"), (64, "d")])
def test_numbers_are_rounded_and_the_size_is_theirs_plus_the_header(bits, code):
    result, original, received = echo(encoding={"bits": bits, "header": 11})
    assert received.ravel().tolist() == [struct.unpack(code, struct.pack(code, value))[0] for value in original.ravel()]
    assert set(result.packets["bytes"].to_pylist()) == {11 + 3 * bits // 8}
    assert result.summary["numbers_sent"] == 2 * 40 * 3 and result.summary["warnings"] == []


def test_with_an_encoding_the_name_of_a_field_changes_no_fate():
    def overflows(**network):
        runs = [echo(name, bandwidth={"rate": 85, "queue": 1}, **network)[0] for name in ("a", "a_much_longer_name")]
        return [result.summary["packets"]["overflow"] for result in runs]

    assert overflows() == [0, 40] and overflows(encoding={"header": 50}) == [0, 0]


def test_a_number_too_large_for_its_float_stays_finite_and_is_named():
    result, _, received = echo(scale=2048, encoding={"bits": 16})
    assert received[0, 30:33, 0].tolist() == [63488, 65504, 65504]
    (warning,) = result.summary["warnings"]
    assert "the field 'pair' of echo.py:Echo went beyond 65504" in warning


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"mode": "offset", "value": 5}, lambda original: original + 5),
        ({"mode": "offset", "value": [0, -1]}, lambda original: original - [0, 1]),
        ({"mode": "scale", "value": -2}, lambda original: original * -2),
        ({"mode": "replay", "value": 3}, lambda original: np.roll(original, 3, axis=1)),
    ],
)
def test_messages_are_altered_while_the_fault_lasts_and_pass_the_checksum(fault, expected):
    result, original, received = echo(trials=2, faults=tamper(**fault))
    original[:, 10:30] = expected(original)[:, 10:30]
    np.testing.assert_array_equal(received, original)
    assert set(result.packets["fate"].to_pylist()) == {"delivered"}
    assert set(result.table("metrics")["other"].to_pylist()) == {7}
    np.testing.assert_array_equal(result.estimates[:, :, 0, 1], result.readings["2"][..., 0])  # node 2 is untouched


def test_noise_has_its_size_and_hits_whole_messages_with_their_probability():
    result, original, received = echo(trials=200, faults=tamper(mode="noise", value=3, probability=0.25, field=None))
    errors = (received - original)[:, 10:30]
    is_altered = errors != 0
    assert (is_altered[..., 0] == is_altered[..., 1]).all() and is_altered.mean() == pytest.approx(0.25, abs=0.02)
    np.testing.assert_allclose(np.cov(errors[is_altered[..., 0]].T), 9 * np.eye(2), atol=1)
    assert len(set(result.table("metrics")["other"].to_pylist())) == 21
    alone = echo(faults=tamper(mode="noise", value=3, probability=0.25, field=None))[2]
    np.testing.assert_allclose(alone, received[:1], atol=1e-9)


def test_tampering_with_a_field_that_is_never_sent_gives_a_warning():
    (warning,) = echo(faults=tamper(mode="scale", value=2, field="piar"))[0].summary["warnings"]
    assert warning == "the fault “node 1 lies (scale)” has no effect on echo.py:Echo, which sends only pair, other"
    assert "has no effect on relay" in inline("liar", filter="relay", trials=1, steps=30).summary["warnings"][0]
    unheard = inline(pair(12), faults=tamper(mode="scale", value=2, node=2))
    assert "has no effect: that node has no outgoing link" in unheard.summary["warnings"][0]


def test_processes_and_a_replay_tamper_identically():
    faults = tamper(mode="noise", value=0.1, probability=0.5, field="vector") + tamper(
        mode="replay", value=4, field=None
    )
    faults.append({"kind": "crash", "node": 1, "start": 15, "end": 17})
    scenario = linear(faults=faults, filter="consensus", trials=2)
    scenario["network"] |= {"rounds": 2, "encoding": {"bits": 16}, "corrupt": 0.1}
    in_processes = filterbed.run(scenario)
    assert "rounded packets; tampered packets" in in_processes.summary["warnings"][0]
    for other in (inline(scenario), filterbed.replay(in_processes)):
        assert other.summary["fingerprint"] == in_processes.summary["fingerprint"]


@pytest.mark.slow
def test_the_bundled_liar_has_a_cost():
    (fault,) = inline("liar", trials=30).summary["faults"]
    assert fault["cost_against"] == "same draws" and fault["cost_low"] > 3 * fault["mse_before"]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"network.encoding.bits": 8}, "network.encoding.bits must be 16, 32 or 64"),
        ({"faults": tamper(mode="offset")}, "faults[0].value is missing"),
        ({"faults": tamper(mode="replay", value=0.5)}, "whole number of steps"),
        ({"faults": tamper(mode="noise", value=-1)}, "0 or more"),
    ],
)
def test_mistakes(keys, expected):
    assert expected in refusal(pair(5), **keys)


def test_values_that_do_not_fit_the_field_end_the_run():
    with pytest.raises(filterbed.RunError, match=r"has 3 values, but the field 'pair' has the shape \(2,\)"):
        echo(faults=tamper(mode="offset", value=[1, 2, 3]))
