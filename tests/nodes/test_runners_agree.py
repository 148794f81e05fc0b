"""A Python filter and the same filter as a command agree on a late start, held packets and a missing P."""

import sys

import numpy as np
import pytest
from helpers import inline, linear, write

# The estimate depends on the prediction, on its P, and on the order of the packets. P is left out at every third step.
SHARED = """\
def estimate(k, x, P, packets):
    code = sum(place * (100 * int(sender) + sent) for place, (sender, sent) in enumerate(packets, start=1))
    return [x[0] + P[0][0], code], None if k % 3 == 0 else [[P[0][0] / 2, 0], [0, 1]]
"""
AS_A_CLASS = """
import filterbed

class Mine(filterbed.Filter):
    def message(self, k, y):
        return {"k": k}

    def update(self, k, y, packets):
        return estimate(k, self.x, self.P, [(packet.sender, packet.sent) for packet in packets])
"""
AS_A_COMMAND = """
import json, sys

for call in map(json.loads, sys.stdin):
    answer = {"send": {"k": call["k"]}} if call["call"] == "message" else {}
    if call["call"] == "update":
        packets = [(packet["sender"], packet["sent"]) for packet in call["packets"]]
        answer["x"], answer["P"] = estimate(call["k"], call["x"], call["P"], packets)
    print(json.dumps(answer), flush=True)
"""


def test_both_start_late_from_the_model_get_held_packets_in_order_and_carry_on_without_P():
    write("mine.py", SHARED + AS_A_CLASS)
    command = {"kind": "command", "command": [sys.executable, "-S", str(write("main.py", SHARED + AS_A_COMMAND))]}
    scenario = linear(
        steps=12,
        trials=2,
        plant={"A": 0.5, "Q": 1, "x0": [8, 0], "P0": 4},
        network={"topology": "full", "rounds": 3, "delay": {"kind": "exponential", "mean": 0.7}},
        faults=[{"kind": "crash", "node": 2, "start": 1, "end": 3}],
    )
    result, external = (inline(scenario, filter=filter) for filter in ("mine.py:Mine", command))
    np.testing.assert_allclose(external.estimates, result.estimates, rtol=1e-12)
    np.testing.assert_allclose(external.covariances, result.covariances, rtol=1e-12)

    # Node 2 restarts at step 3, from x = 8/2³ and three steps of P → P/4 + 1. It returns no P there.
    x, P = result.estimates[0, :, 1, 0], result.covariances[0, :, 1, 0, 0]
    assert x[3] == pytest.approx(1 + 1.375)
    assert np.isnan(P[3]) and P[4] == pytest.approx((1.375 / 4 + 1) / 2)

    packets = result.packets.to_pandas().query("fate == 'delivered'").sort_values(["sender", "step"])
    out_of_order = 0
    for (trial, k, node), rows in packets.groupby(["trial", "arrival_step", "receiver"], observed=True):
        codes = 100 * rows.sender.astype(int) + rows.step
        assert result.estimates[trial, int(k), int(node) - 1, 1] == codes @ np.arange(1, len(rows) + 1)
        out_of_order += not rows.arrival_round.is_monotonic_increasing
    assert out_of_order > 5
