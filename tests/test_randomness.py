"""The three promises about seeds."""

import numpy as np
import pytest
from helpers import inline

import filterbed

PAPERS = ["fading", "resolution", "correlated", "round_robin", "delay"]


@pytest.mark.parametrize(("scenario", "name"), [*((each, None) for each in PAPERS), ("bad_radio", "relay")])
def test_processes_and_inline_agree(scenario, name):
    keys = {"trials": 3, "steps": 40} | ({"filter": name} if name else {})
    apart, together = filterbed.run(scenario, **keys), inline(scenario, **keys)
    assert apart.summary["fingerprint"] == together.summary["fingerprint"]
    assert apart.packets.equals(together.packets)


def test_another_seed_gives_another_fingerprint():
    assert len({inline("fading", trials=1, steps=11, seed=seed).summary["fingerprint"] for seed in (0, 1)}) == 2


@pytest.mark.slow
def test_the_engines_agree_over_several_blocks_of_trials():
    keys = {"trials": 4100, "steps": 34, "filter": "intersection"}
    apart, together = filterbed.run("fading", **keys).summary, inline("fading", **keys).summary
    assert [apart[key] for key in ("fingerprint", "mse", "packets")] == [
        together[key] for key in ("fingerprint", "mse", "packets")
    ]


def test_a_filter_or_a_fault_changes_neither_truth_readings_nor_other_links():
    keys = {"trials": 4, "steps": 70, "network": {"loss": {"kind": "gilbert_elliott", "p": 0.1, "r": 0.2}}}
    base = inline("fading", **keys)
    fault = {"kind": "link", "from": 2, "to": 1, "start": 10, "end": 50, "loss": 0.9, "delay": 3}
    other = inline("fading", filter="intersection", faults=[fault], **keys)
    np.testing.assert_array_equal(base.truth, other.truth)
    np.testing.assert_equal(base.readings, other.readings)
    ours, theirs = (each.packets.drop_columns("bytes").to_pandas() for each in (base, other))
    touched = (ours.sender == "2") & (ours.receiver == "1")
    assert ours[~touched].equals(theirs[~touched])
    assert not ours[touched].equals(theirs[touched])


@pytest.mark.parametrize(
    ("scenario", "name"), [("fading", "fading_consensus"), ("bad_radio", "intersection"), ("fading", "relay")]
)
def test_a_trial_is_the_same_however_many_run_beside_it(scenario, name):
    few, many = (inline(scenario, filter=name, steps=40, trials=trials, record=2) for trials in (2, 130))
    np.testing.assert_allclose(few.estimates, many.estimates, rtol=0, atol=1e-9)
    assert few.packets.equals(many.packets)


def test_a_trial_is_the_same_wherever_the_blocks_are_cut(monkeypatch):
    keys = {"trials": 7, "steps": 40, "filter": "intersection"}
    whole = inline("bad_radio", **keys)
    monkeypatch.setattr("filterbed.protocol.chunks._MAX_TRIALS", 3)
    cut = inline("bad_radio", **keys)
    np.testing.assert_allclose(cut.estimates, whole.estimates, rtol=0, atol=1e-9)
    np.testing.assert_allclose(cut.table("metrics")["mse"], whole.table("metrics")["mse"])
    assert cut.summary["packets"] == whole.summary["packets"]
