"""The shared radio against ns-3, theory and arithmetic. It runs without filters, on packets of a given size."""

import numpy as np
import pytest
from radio_layouts import IRREGULAR_LAYOUTS, REGULAR_LAYOUTS, around_a_sink, circle, radio_scenario, traffic
from scipy import stats

from filterbed.network.fate_codes import ABSENT, Fate
from filterbed.network.loss.path_loss import bit_error_rate
from filterbed.randomness import IndependentStreams, pairwise_normal

AIRTIME = 2080e-6  # of a frame with 48 bytes
NEIGHBOURS = [[0, 0], [10, 0]]


def share(result, fate):
    return np.mean(result.outcomes == -fate)


def survival(snr_db, frame_bytes):
    return (1 - bit_error_rate(np.array(snr_db))) ** (8 * frame_bytes)


def snr_at(distance):
    return -40.2 - 30 * np.log10(distance) + 107


def currents(result):
    charge, seconds, _ = np.frombuffer(result.usage.by_node).reshape(-1, 3).T
    return charge / seconds


@pytest.mark.parametrize("layout", REGULAR_LAYOUTS + IRREGULAR_LAYOUTS, ids=lambda each: f"{each[0]}-{each[2:4]}")
def test_delivery_and_latency_are_those_of_ns3(layout):
    result = traffic(layout.scenario(), layout.size, range(8000 // len(layout.positions)), range(1))
    assert result.delivered == pytest.approx(layout.delivered, abs=0.05)
    assert result.latency_ms == pytest.approx(layout.latency_ms, rel=0.1)


@pytest.mark.parametrize("radio", [{}, {"retries": 2}, {"access": "aloha", "retries": 1}, {"awake": "8ms"}])
def test_a_trial_does_not_depend_on_its_neighbours_nor_a_step_on_earlier_ones(radio):
    scenario = radio_scenario(circle(5, 70), jitter="5ms", shadowing=4, **radio)
    together = traffic(scenario, 150, range(12), range(2)).outcomes
    assert len(np.unique(together)) > 1
    np.testing.assert_array_equal(traffic(scenario, 150, range(7, 8), range(1, 2)).outcomes, together[1:, :, 7:8])


def test_a_lone_sender_waits_for_a_uniform_backoff_sensing_and_turnaround():
    result = traffic(
        radio_scenario(NEIGHBOURS), trials=range(4000), **{"network.links": [{"from": 2, "to": 1, "weight": 0}]}
    )
    assert result.delivered == 1
    assert result.latency_ms == pytest.approx(3.5 * 0.32 + 0.128 + 0.192 + 2.08, abs=0.03)
    assert result.usage.busy_seconds / result.usage.seconds == pytest.approx(AIRTIME / 0.1)


@pytest.mark.parametrize(("size", "frames"), [(116, [133]), (117, [133, 18]), (300, [133, 133, 85])])
def test_every_frame_of_a_packet_must_survive_the_noise(size, frames):
    result = traffic(radio_scenario(around_a_sink(1, 175), retries=0), size, range(5000), range(1))
    assert result.delivered == pytest.approx(survival(snr_at(175), sum(frames)), abs=0.025)
    assert share(result, Fate.lost) == pytest.approx(1 - result.delivered)


@pytest.mark.parametrize("access", ["csma", "tdma", "aloha"])
def test_retries_give_each_frame_independent_chances(access):
    result = traffic(radio_scenario(around_a_sink(1, 185), retries=2, access=access), 232, range(5000), range(1))
    chance = 1 - (1 - survival(snr_at(185), 133)) ** 3
    assert result.delivered == pytest.approx(chance**2, abs=0.025)


@pytest.mark.parametrize("access", ["csma", "tdma", "aloha"])
def test_with_retries_each_listener_gets_a_frame_of_its_own(access):
    scenario = radio_scenario(circle(4, 10), retries=3, access=access)
    result = traffic(scenario, **{"network.links": [{"from": 1, "to": other} for other in (2, 3, 4)]})
    assert result.delivered == 1
    assert result.usage.busy_seconds / result.usage.seconds == pytest.approx(3 * (AIRTIME + 352e-6) / 0.1)


def test_pure_aloha_succeeds_where_no_other_frame_overlaps():
    """Two nodes that send at uniform times within J overlap unless they are a frame apart."""
    result = traffic(radio_scenario(NEIGHBOURS, access="aloha", jitter="10ms"), trials=range(5000))
    apart = (1 - AIRTIME / 0.01) ** 2
    apart_with_turnaround = (1 - (AIRTIME + 192e-6) / 0.01) ** 2  # for the one that sends second
    assert result.delivered == pytest.approx((apart + apart_with_turnaround) / 2, abs=0.015)
    assert share(result, Fate.collided) == pytest.approx(1 - result.delivered)


def test_of_two_equal_frames_at_once_either_is_as_likely_to_be_captured():
    scenario = radio_scenario(around_a_sink(2, 10), access="aloha", retries=0)
    delivered = (traffic(scenario, trials=range(4000)).outcomes == 0).mean(axis=(0, 2))
    assert delivered == pytest.approx([survival(0, 65) / 2] * 2, abs=0.02)


def test_tdma_has_no_collision_until_the_clocks_have_drifted_the_slack_apart():
    """The slack of a slot of 2.5 ms is 420 µs. At 50 ppm, a clock gains 5 µs in a step."""
    scenario = radio_scenario(around_a_sink(2, 10), access="tdma", slot="2.5ms")
    scenario["network"] |= {"topology": "none", "links": [{"from": 2, "to": 1}, {"from": 3, "to": 1}]}
    outcomes = traffic(scenario, trials=range(1), steps=range(90), **{"nodes.2.clock.drift": "50ppm"}).outcomes[..., 0]
    assert (outcomes[:85] == 0).all()
    assert (outcomes[85:, 1] == -Fate.collided).all()


def test_tdma_delivers_in_the_order_listed_and_gives_up_what_does_not_fit_a_slot():
    scenario = radio_scenario(circle(10, 10), access="tdma", jitter="50ms")
    result = traffic(scenario, trials=range(2))
    assert result.delivered == 1
    assert result.latency_ms == pytest.approx(45 + 2.08)
    assert traffic(scenario, 232, range(2)).delivered == 1  # two frames of 4.256 ms, and 0.64 between them
    assert share(traffic(scenario, 245, range(2)), Fate.expired) == 1


def test_a_packet_that_is_too_long_for_the_round_expires():
    assert share(traffic(radio_scenario(NEIGHBOURS), 200_000, range(20), range(1)), Fate.expired) == 1


def test_a_jammer_is_noise_to_the_receiver_and_a_busy_channel_to_the_sender():
    scenario = radio_scenario([[0, 0], [100, 0]], retries=0)
    jam = {"kind": "jam", "position": [-10, 0], "power": -31, "start": 1, "end": 2}
    before, during, after = (traffic(scenario, trials=range(3000), steps=range(3), faults=[jam]).outcomes == 0).mean(
        (1, 2)
    )
    sinr = snr_at(100) - 10 * np.log10(1 + 10 ** ((snr_at(10) - 31) / 10))
    assert (before, after) == (1, 1)
    assert during == pytest.approx(survival(sinr, 65), abs=0.03)
    assert 0.1 < during < 0.97
    assert share(traffic(scenario, faults=[{"kind": "jam", "position": [110, 0]}]), Fate.channel_busy) == 1


def test_shadowing_is_normal_and_the_same_both_ways():
    scenario = radio_scenario([[0, 0], [150, 0]], access="tdma", shadowing=6)
    delivered = traffic(scenario, trials=range(4000), steps=range(1)).outcomes[0] == 0
    shadows = stats.norm.ppf((np.arange(1000) + 0.5) / 1000, scale=6)
    chances = survival(snr_at(150) - shadows, 65)
    assert delivered.mean() == pytest.approx(chances.mean(), abs=0.025)
    assert delivered.all(axis=0).mean() == pytest.approx((chances**2).mean(), abs=0.025)


def test_a_sleeping_receiver_loses_the_frames_that_end_after_its_window():
    scenario = radio_scenario(around_a_sink(1, 10), access="aloha", jitter="50ms", awake="20ms", retries=0)
    result = traffic(scenario, trials=range(4000))
    assert result.delivered == pytest.approx((20 - 2.08) / 50, abs=0.02)
    assert share(result, Fate.lost) == pytest.approx(1 - result.delivered)
    assert traffic(scenario, **{"nodes.0.clock.offset": "20ms"}).delivered == 0
    in_its_next_round = traffic(scenario, trials=range(4000), **{"nodes.0.clock.offset": "70ms"})
    assert in_its_next_round.delivered == pytest.approx(result.delivered, abs=0.02)


@pytest.mark.parametrize("access", ["csma", "tdma"])
@pytest.mark.parametrize("offset", ["80ms", "-80ms"])
def test_an_error_that_all_clocks_share_changes_no_fate(access, offset):
    scenario = radio_scenario(circle(5, 10), access=access, jitter="50ms", awake="70ms")
    exact, shifted = (traffic(scenario, trials=range(20), **{"sensor.clock.offset": each}) for each in (0, offset))
    np.testing.assert_array_equal(shifted.outcomes, exact.outcomes)


def test_a_clock_that_is_ahead_gains_no_airtime():
    result = traffic(radio_scenario(NEIGHBOURS), 2500, range(5), **{"nodes.0.clock.offset": "100ms"})
    assert share(result, Fate.expired) == 1


@pytest.mark.parametrize(
    ("radio", "listening"),
    [({}, 0.1 - AIRTIME), ({"awake": "30ms"}, 0.03 - AIRTIME), ({"access": "tdma", "slot": "5ms"}, 0.005)],
)
def test_the_current_is_that_of_the_times_spent_in_each_state(radio, listening):
    expected = (17.4 * AIRTIME + 18.8 * listening + 0.02 * (0.1 - AIRTIME - listening)) / 0.1
    assert currents(traffic(radio_scenario(NEIGHBOURS, **radio), trials=range(20))) == pytest.approx([expected] * 2)


def test_a_radio_is_off_once_its_battery_is_empty():
    scenario = radio_scenario(NEIGHBOURS, access="tdma", current={"send": 36, "listen": 36, "sleep": 36})
    result = traffic(scenario, trials=range(1), steps=range(6), **{"nodes.0.battery": "3.5uAh"})  # 1 µAh a step
    assert result.outcomes[..., 0].tolist() == [[0, 0]] * 4 + [[ABSENT, -Fate.down]] * 2


def test_the_draws_are_uniform_and_independent_across_names_trials_and_rounds():
    draws = IndependentStreams(0, range(500), list("abcd"), "test")
    samples = []
    for number in range(3):
        draws.restart(number)
        samples += [draws.uniform(np.arange(2000)).reshape(4, 500) for _ in range(3)]
    samples = np.concatenate(samples)
    assert stats.kstest(samples.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(samples) - np.eye(36)).max() < 0.2
    assert abs(np.corrcoef(samples[:, 1:].ravel(), samples[:, :-1].ravel())[0, 1]) < 0.03
    pairs = pairwise_normal(0, range(2000), list("abcd"), "test")[np.triu_indices(4, 1)]
    assert stats.kstest(pairs.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(pairs) - np.eye(6)).max() < 0.1
