"""The default window of `relay` and `hybrid` on the shared radio."""

import pytest
from helpers import Read, inline

import filterbed

TDMA_RING = {"network.topology": "ring", "network.radio.access": "tdma", "steps": 5, "burn_in": 0}


@pytest.mark.parametrize(("kind", "rounds", "window"), [("relay", 1, 4), ("hybrid", 1, 3), ("hybrid", 2, 1)])
def test_under_tdma_it_is_the_longest_whose_packets_arrive(kind, rounds, window):
    def run(filter):
        return inline("radio", filter=filter, **TDMA_RING, **{"network.rounds": rounds})

    chosen = run(kind).summary
    assert any(f"{kind} takes a window of {window} step" in text for text in chosen["warnings"])
    assert chosen["packets"]["delivered"] == chosen["packets"]["sent"]
    assert chosen["fingerprint"] == run({"kind": kind, "window": window}).summary["fingerprint"]
    longer = run({"kind": kind, "window": window + 1}).summary
    assert longer["packets"]["expired"] > 0 and not any("takes a window" in text for text in longer["warnings"])


def test_a_radio_with_room_changes_nothing():
    assert "window" not in Read("radio", filter="hybrid", period="10s", **{"network.radio.jitter": "9s"}).warnings


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relay", "hybrid"])
def test_under_csma_it_beats_the_window_for_links_of_their_own(kind):
    study = filterbed.compare("radio", [kind, {"kind": kind, "window": 5}], engine="inline", trials=20, steps=15)
    _, chosen, usual, _ = study.summary["rows"]
    assert usual["mse"] > 1.5 * chosen["mse"]
