"""The automatic rate on the kinds of path that mislead a controller. tools/paths runs a hundred generated ones."""

from dataclasses import replace
from statistics import median

import pytest

from idnc_net.lab.virtual.paths import Case, build, generate, lasting_shares, measure
from idnc_net.lab.virtual.room import Room
from idnc_net.protocol.cadence import REPORTS_PER_S
from tests.protocol.rooms import PACKET, lossy, random_bytes

SLOW = Case(rate_bps=4e6)  # few packets, so that each case is quick


@pytest.mark.parametrize(
    ("case", "most_waste"),
    [
        (replace(SLOW, beacon_s=0.1024, queue_s=0.2, loss=0.05, burst=5), 0.35),
        (replace(SLOW, beacon_s=0.3072, queue_s=0.2, loss=0.02), 0.5),
        (replace(SLOW, jitter_s=0.03, queue_s=0.2), 0.1),
        (replace(SLOW, policer_packets=3), 0.1),
        (replace(SLOW, policer_packets=40, loss=0.03), 0.15),
        (Case(rate_bps=20e6, slow_ports=1, queue_s=0.009, sender_stall_s=0.015), 0.08),
        (replace(SLOW, queue_s=2, rtt_s=0.05), 0.01),
        (replace(SLOW, outage_s=1.5, loss=0.1), 0.15),
        (replace(SLOW, receivers=3, receiver_stall_s=0.2), 0.05),
    ],
    ids=str,
)
def test_a_misleading_path_is_well_used(case, most_waste):
    figures = measure(case, seed=1)
    assert figures.share > 0.8
    assert figures.waste < most_waste


def test_a_beacon_does_not_overflow_a_stock_socket():
    case = Case(rate_bps=30e6, queue_s=0.2, beacon_s=0.2048, buffer_bytes=425_984)
    assert measure(case, seed=1).waste < 0.15


@pytest.mark.parametrize(("rate_bps", "packets"), [(2e6, 42), (600e6, 31)])
def test_a_policers_loss_never_becomes_the_usual(rate_bps, packets):
    case = Case(rate_bps=rate_bps, slow_ports=1, policer_packets=packets, rtt_s=0.002, loss=0.01, burst=3)
    room = build(replace(case, receivers=1 + 2 * (rate_bps < 1e7)), seed=201, size=100_000_000)
    seconds = min(4, 4e8 / rate_bps)
    assert pace_between(room, seconds, 2 * seconds) < 1.3 * rate_bps


@pytest.mark.parametrize("queue_s", [0.01, 0.05, 0.4])
def test_it_shares_with_tcp(queue_s):
    figures = measure(Case(rate_bps=8e6, queue_s=queue_s, rtt_s=0.005, has_competitor=True), seed=1)
    assert figures.share / 2 > 0.25 and figures.competitor_share > 0.25


@pytest.mark.parametrize(
    ("rate_bps", "queue_s", "rtt_s", "seed"),
    [(20e6, 0.004, 0.002, 5), (10e6, 0.01, 0.002, 0), (20e6, 0.01, 0.001, 0)],
)
def test_it_notices_tcp_in_a_buffer_too_small_to_show_a_queue(rate_bps, queue_s, rtt_s, seed):
    case = Case(rate_bps=rate_bps, queue_s=queue_s, rtt_s=rtt_s, loss=0.02 * (seed % 2), has_competitor=True)
    figures = measure(case, seed)
    assert figures.share / 2 > 0.25 and figures.competitor_share > 0.25


@pytest.mark.parametrize(
    ("queue_s", "rtt_s", "is_tcp_first"), [(0.004, 0.03, False), (0.004, 0.03, True), (0.01, 0.05, False)]
)
def test_tcp_gets_time_to_grow_on_a_path_far_longer_than_its_buffer(queue_s, rtt_s, is_tcp_first):
    assert min(lasting_shares(Case(queue_s=queue_s, rtt_s=rtt_s), 5, is_tcp_first, seconds=20)) > 0.25


@pytest.mark.parametrize("queue_s", [0.004, 0.03])
def test_leaving_room_costs_little_when_nobody_takes_it(queue_s):
    assert measure(Case(queue_s=queue_s, rtt_s=0.08, loss=0.02), seed=1).share > 0.92


@pytest.mark.parametrize("seed", [6220, 8130, 8462])
def test_jitter_beacons_and_bursts_are_not_taken_for_another_flow_for_long(seed):
    assert not generate(seed).has_competitor and measure(generate(seed), seed).share > 0.9


def test_jitter_with_loss_is_no_full_buffer_while_no_limit_is_known():
    case = Case(receivers=8, rate_bps=425e6, slow_ports=5, queue_s=0.0446, rtt_s=0.00176, jitter_s=0.0287)
    room = build(replace(case, loss=0.054, burst=3), seed=30025)
    assert pace_between(room, 1.5, 1.7) > 200e6


def test_pulses_do_not_keep_flooding_a_link_that_is_all_ours():
    assert measure(generate(6106), 6106).waste < 0.25


@pytest.mark.parametrize("seed", [8335, 8617, 8825])
def test_a_small_share_behind_a_deep_queue_grows_to_about_half(seed):
    figures = measure(generate(seed), seed)
    assert figures.share > 0.85 and figures.competitor_share > 0.25


def test_generated_paths():
    seeds = [seed for seed in range(2000, 2200) if generate(seed).rate_bps * generate(seed).receivers < 20e6][
        :10
    ]
    shares = sorted(measure(generate(seed), seed).share for seed in seeds)
    assert median(shares) > 0.9 and shares[1] > 0.7


def pace_between(room, from_s, to_s):
    room.run(from_s)
    before = room.senders[0].machine.result().wire_bytes
    room.run(to_s)
    return 8 * (room.senders[0].machine.result().wire_bytes - before) / (to_s - from_s)


@pytest.mark.parametrize("from_s", [0.1, 0.2, 1.0])
def test_one_burst_of_loss_is_soon_forgotten(from_s):
    room = build(Case(rate_bps=30e6), seed=1)
    for time, loss in ((from_s, 0.5), (from_s + 0.1, 0)):
        room.run(time)
        room.receivers[0].inward.impair(lossy(loss))
    assert pace_between(room, from_s + 0.6, from_s + 1) > 0.9 * 30e6


@pytest.mark.parametrize("from_s", [0.8, 1.6, 4.0])
def test_on_a_long_path_no_opening_holds_the_rate_that_a_burst_of_loss_left(from_s):
    room = build(Case(rate_bps=30e6, rtt_s=0.08), seed=1)
    for time, loss in ((from_s, 0.5), (from_s + 0.15, 0)):
        room.run(time)
        room.receivers[0].inward.impair(lossy(loss))
    assert pace_between(room, from_s + 1, from_s + 2) > 0.88 * 30e6


def test_a_large_group_keeps_its_rate_and_reports_seldom():
    room = build(Case(receivers=100, rate_bps=20e6, loss=0.02, jitter_s=0.004), seed=1)
    room.run(1)
    reports = room.senders[0].feedback_count
    assert pace_between(room, 1, 2.5) > 0.85 * 20e6
    assert room.senders[0].feedback_count - reports < 1.5 * 700


def test_a_crowd_does_not_wake_for_each_of_a_files_first_batches():
    room, wakes = Room(1), []
    room.add_sender(random_bytes(400_000), receivers=40)
    host, *_ = [room.add_receiver() for _ in range(40)]
    host.on_output = lambda: wakes.append(room.clock.now)
    room.run(0)
    room.clock.run(5, lambda: len(host.output) > 128 * PACKET)
    assert 0 < len(set(wakes)) < 8


def test_a_crowd_wakes_often_again_towards_a_files_end():
    room, gaps_s = (
        build(Case(receivers=100, rate_bps=20e6, loss=0.02), seed=1, size=3_000_000, rate_bps=19e6),
        [],
    )
    room.run(0)
    machine = room.receivers[0].machine
    for packets in (1500, 2120):
        room.clock.run(5, lambda packets=packets: machine._current and machine._current.intake.head > packets)
        gaps_s.append(machine._current.reporter.rest_s(room.clock.now))
    assert gaps_s[0] > 0.15 and gaps_s[1] <= 0.04


def test_reports_stay_bounded_at_a_high_rate():
    room = build(Case(receivers=20, rate_bps=400e6, loss=0.01, buffer_bytes=200_000), 1, rate_bps=390e6)
    room.run(0.2)
    reports = room.senders[0].feedback_count
    room.run(0.4)
    assert 0.5 * REPORTS_PER_S < (room.senders[0].feedback_count - reports) / 0.2 < 1.05 * REPORTS_PER_S


def test_a_fixed_rate_is_held_whatever_the_path_does():
    room = build(Case(rate_bps=5e6), seed=1, rate_bps=8e6, fixed_rate=True)
    assert pace_between(room, 1, 3) == pytest.approx(8e6, rel=0.01)
    room.receivers[0].stall(8)
    assert pace_between(room, 9, 10) < 0.1e6  # flow control still holds
