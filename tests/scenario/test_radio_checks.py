"""What `check` says about the shared radio, held to arithmetic and to the simulation of the radio itself."""

import pytest
from helpers import Read, cli, inline, write
from radio_layouts import circle, radio_scenario

from filterbed.api import overrides_from
from filterbed.cli.radio_preview import preview_radio
from filterbed.diagnostics import Diagnostics
from filterbed.model.model import Model
from filterbed.scenario.prepare import RunOptions, prepare

# It sends 30 numbers in every second step.
SOMETIMES = """\
import numpy as np
import filterbed

class Sometimes(filterbed.Filter):
    def message(self, k, y):
        return {"history": np.zeros(30)} if k % 2 else None

    def update(self, k, y, packets):
        return self.x, self.P
"""


def sized(positions, size, **radio):
    """Each packet has this many bytes: `intersection` sends 4 numbers here."""
    scenario = radio_scenario(positions, **radio) | {"steps": 4, "filter": "intersection"}
    scenario["network"]["encoding"] = {"bits": 64, "header": size - 32}
    return scenario


def preview(scenario, **changes):
    diagnostics = Diagnostics()
    lines = preview_radio(Model(Read(scenario, **changes).plan), diagnostics)
    return "\n".join(lines), [str(each.code) for each in diagnostics]


def codes_before_the_run(scenario, **changes):
    return [str(each.code) for each in prepare(scenario, overrides_from(changes), RunOptions()).diagnostics]


def test_check_measures_the_real_messages_of_a_users_filter():
    write("mine.py", SOMETIMES)
    scenario = radio_scenario(circle(5, 10)) | {"steps": 4, "period": "10ms", "filter": "mine.py:Sometimes"}
    scenario["network"]["encoding"] = {"bits": 32}
    said = cli("check", write("s.json", scenario)).stdout
    assert "Sometimes takes 120 bytes, 2 frames and 4.93 ms of airtime" in said  # (120 + 2 × 17) × 32 µs
    assert "warning: the network asks for 123% of the channel" in said  # 5 × 4.93 ms in every second 10 ms


@pytest.mark.parametrize(
    ("retries", "changes"),
    [
        (None, {}),
        (0, {"network.topology": "full", "network.links": None}),
        (None, {"network.schedule": "round_robin"}),
    ],
)
def test_under_tdma_the_share_asked_for_is_the_utilisation(retries, changes):
    scenario = sized(circle(4, 10), 140, access="tdma", retries=retries)
    utilisation = inline(scenario, **changes).summary["radio"]["utilisation"]
    said, codes = preview(scenario, **changes)
    assert f"asks for {utilisation:.0%} of the channel" in said and codes == []


def test_a_filter_that_sends_in_one_round_of_several_has_only_that_round():
    said, codes = preview(sized(circle(5, 10), 108), **{"network.rounds": 10})
    assert "200% of the channel around node 1 in its busiest round of 10 ms" in said  # 5 × 125 × 32 µs
    assert codes == ["channel_overloaded"]


def test_groups_that_are_far_apart_do_not_share_the_channel():
    def two_groups(distance):
        positions = circle(3, 5) + [[x + distance, y] for x, y in circle(3, 5)]
        return preview(sized(positions, 108), period="20ms")

    assert "120%" in two_groups(20)[0] and two_groups(20)[1] == ["channel_overloaded"]
    assert "60%" in two_groups(2000)[0] and two_groups(2000)[1] == []


@pytest.mark.parametrize(("retries", "needed"), [(None, 6208 + 640), (2, 2 * (6208 + 2 * 544) + 3 * 640)])
@pytest.mark.parametrize("spare", [0, -1])
def test_a_packet_is_too_long_for_its_slot_exactly_if_the_radio_lets_it_expire(retries, needed, spare):
    scenario = sized(circle(3, 10), 160, access="tdma", slot=f"{needed + spare}us") | {"steps": 1}
    scenario["network"]["radio"]["retries"] = retries
    expired = inline(scenario).summary["packets"]["expired"]
    assert (preview(scenario)[1] == ["packet_too_long"]) == (expired > 0) == (spare < 0)


@pytest.mark.parametrize(("access", "code"), [("csma", "channel_overloaded"), ("tdma", "packet_too_long")])
def test_run_warns_as_check_does(access, code):
    scenario = sized(circle(5, 10), 108, access=access) | {"period": "16ms", "trials": 3}
    summary = inline(scenario).summary
    assert [each["code"] for each in summary["diagnostics"]] == preview(scenario)[1] == [code]
    assert access == "tdma" or "asks for 125% of the channel" in summary["warnings"][0]  # 5 × 4 ms in 16 ms


def test_a_filter_that_fails_is_named():
    write("mine.py", SOMETIMES.replace("k % 2", "1 / (k - 2)"))
    said, _ = preview(radio_scenario(circle(2, 10)), filter="mine.py:Sometimes")
    assert "the first 2 steps" in said and "the trial on the radio failed" in said and "ZeroDivisionError" in said


NO_RADIO = {"network.radio": None}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"network.radio.jitter": "100ms"}, []),
        ({"network.radio.jitter": "101ms"}, ["long_jitter"]),
        ({"network.radio.jitter": "101ms", "network.radio.access": "tdma"}, []),
        ({"network.radio.jitter": "60ms", "network.rounds": 2, "filter": "consensus"}, ["long_jitter"]),
        ({"network.radio.jitter": "30ms", "network.radio.awake": "20ms"}, ["long_jitter"]),
        ({"network.radio.access": "tdma", "network.radio.awake": "20ms"}, ["no_chance_to_send"]),
        ({"network.radio.access": "tdma", "network.radio.awake": "99ms"}, []),
        ({"network.radio.access": "aloha"}, ["no_chance_to_send"]),
        ({"network.radio.access": "aloha", "network.radio.jitter": "50ms"}, []),
        ({"network.loss": {"kind": "path_loss"}}, ["radio_counted_twice"]),
        ({"network.bandwidth": "250kbit/s"}, ["radio_counted_twice"]),
        ({"nodes.0.position": [900, 0]}, ["isolated_node"]),
        ({"filter": "fading_consensus"}, []),
        ({"filter": "fading_consensus", "network.loss": 0.1}, ["radio_loss_unknown"]),
        (NO_RADIO | {"network.bandwidth": "250kbit/s"}, ["unshared_bandwidth"]),
        (NO_RADIO | {"network.bandwidth": 3125}, ["unshared_bandwidth"]),
        (NO_RADIO | {"network.bandwidth": "10Mbit/s", "network.loss": {"kind": "path_loss"}}, []),
    ],
)
def test_likely_mistakes(changes, expected):
    found = codes_before_the_run(radio_scenario(circle(3, 10)), **changes)
    assert [code for code in found if code != "unused_override"] == expected
