"""Which symptoms start a trial."""

from math import inf

import pytest

from idnc_net.lab.virtual.paths import Case, build
from idnc_net.protocol.rate.arrival import Arrival, Sent, Span
from idnc_net.protocol.rate.controller import FLOOR_BPS, Controller
from idnc_net.protocol.rate.growth import Growth
from idnc_net.protocol.rate.pacer import DEEPEST_S, Pacer
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.trials import LossTrial


def arrival(sent_at, rtt_s, packets, lost=0, paced_s=None, idles=0):
    paced_s = sent_at if paced_s is None else paced_s
    return Arrival(sent_at, rtt_s, 1514 * packets, paced_s, idles, packets, packets - lost, lost)


def is_tried(arrivals, stalled_at):
    controller, path = Controller(Pacer(20e6, 0), FLOOR_BPS, 20e6, 20e6, Sent(0, 0, 0)), Path()
    controller.regroup(1)
    controller.stalled_at = stalled_at
    for each in arrivals:
        controller.observe(path, each, each.sent_at + each.rtt_s)
        if controller.is_trying:
            return True
    return False


@pytest.mark.parametrize(
    ("queue_s", "stalled_at", "expected"), [(0.03, -1, True), (0.03, 0, False), (0.15, 0, True)]
)
def test_on_a_busy_host_only_a_long_queue_counts(queue_s, stalled_at, expected):
    arrivals = [arrival(report / 100, 0.001 + queue_s * (report > 0), 16 * report) for report in range(8)]
    assert is_tried(arrivals, stalled_at) is expected


@pytest.mark.parametrize(
    ("growth_s", "stalled_at", "expected"), [(0.002, -1, True), (-0.002, -1, False), (0.002, 0, False)]
)
def test_with_little_to_send_only_a_long_queue_that_grows_on_a_calm_host_counts(
    growth_s, stalled_at, expected
):
    """As at the end of a file, when a host that many receivers share is slow to run each of them."""
    rtts_s = [0.001] + [0.15 + growth_s * report for report in range(7)]
    arrivals = [arrival(report / 100, rtt_s, 2 * report, idles=report) for report, rtt_s in enumerate(rtts_s)]
    assert is_tried(arrivals, stalled_at) is expected


@pytest.mark.parametrize(
    ("case", "least_s", "most_s"),
    [
        (Case(queue_s=0.025), 0.008, DEEPEST_S),
        (Case(queue_s=0.003), 0, 0.003),
        (Case(policer_packets=5), 0, 0.003),
    ],
    ids=str,
)
def test_bursts_shrink_no_further_than_the_buffer_that_overflowed_needs(case, least_s, most_s):
    """A host that is often late can keep its rate only with bursts. Its delays hide the queue, so it overflows."""
    room = build(case, seed=1)
    room.run(0.1)
    for turn in range(1, 30):
        room.senders[0].stall(0.02)
        room.run(0.1 + turn / 10)
    growth = room.senders[0].machine.scheduler.current.pacing.controller.growth
    assert growth.has_overflowed and least_s <= growth.depth_s <= most_s


@pytest.mark.parametrize(
    ("percent", "stalled_at", "expected"), [(9, -1, True), (9, 0, False), (11, 0, True), (9, -0.4, True)]
)
def test_on_a_busy_host_only_ten_points_of_loss_count(percent, stalled_at, expected):
    arrivals = [arrival(report / 100, 0.001, 100 * report, percent * report) for report in range(20)]
    assert is_tried(arrivals, stalled_at) is expected


@pytest.mark.parametrize(("stall_s", "is_noticed"), [(DEEPEST_S / 2, False), (2 * DEEPEST_S, True)])
def test_a_timer_is_late_once_no_burst_makes_up_for_it(stall_s, is_noticed):
    room = build(Case(), seed=1, rate_bps=5e6)
    room.run(0.5)
    controller = room.senders[0].machine.scheduler.current.pacing.controller
    assert controller.stalled_at == -inf
    room.senders[0].stall(stall_s)
    room.run(0.6)
    assert controller.stalled_at == pytest.approx(0.5 + stall_s if is_noticed else -inf)


def test_waiting_for_a_receiver_is_not_a_late_timer():
    room = build(Case(buffer_bytes=200_000), seed=1, rate_bps=5e6)
    room.run(0.5)
    sender = room.senders[0].machine
    room.receivers[0].stall(1)
    room.run(1.2)
    assert sender.scheduler.current.flow.blockers
    room.run(1.7)
    assert sender.scheduler.current.pacing.controller.stalled_at == -inf


def test_a_limit_above_what_the_path_carried_is_no_peak():
    """Half of the peak is what is kept beside TCP. Were it more, each pulse would overload the link by itself."""
    growth = Growth(DEEPEST_S, Sent(0, 0, 0))
    growth.meet_limit(17e6, 12e6, 1)
    assert growth.peak_bps == pytest.approx(13.2e6)


@pytest.mark.parametrize(
    ("rate_bps", "times_met", "has_overflowed", "factor"),
    [
        (10e6, 2, False, 1.003),
        (5e6, 2, False, 1.01),
        (13e6, 2, False, 1.01),
        (10e6, 1, False, 1.06),
        (10e6, 2, True, 1.01),
    ],
)
def test_a_filling_queue_slows_the_growth_only_near_a_queue_that_was_met_twice(
    rate_bps, times_met, has_overflowed, factor
):
    """Elsewhere it is as likely to be jitter."""
    growth = Growth(DEEPEST_S, Sent(0, 0, 0))
    for _ in range(times_met):
        growth.meet_limit(10e6, 10e6, 1)
    growth.sent_bps, growth.has_overflowed = rate_bps, has_overflowed
    assert growth.grow(rate_bps, 0.001, is_filling=True) / rate_bps == pytest.approx(factor)


@pytest.mark.parametrize(("rate_bps", "cut_bps"), [(2e6, 387_584), (200e3, 100e3)])
def test_a_loss_trial_is_not_so_slow_that_it_never_ends(rate_bps, cut_bps):
    span = Span(arrival(0, 0.01, 0), arrival(10, 0.01, 100, lost=80))
    assert LossTrial(Path(), span, rate_bps, 10).rate_bps(Sent(10, 0, 0)) == pytest.approx(cut_bps)


@pytest.mark.parametrize(("pause_s", "is_one_queue"), [(0.02, True), (0.7, False)])
def test_a_queue_is_not_measured_across_a_pause(pause_s, is_one_queue):
    """The rate that came out of it would be the pause's, and a trial would cut to that."""
    path, early = Path(), arrival(0.01, 0.03, 16)
    for each in arrival(0, 0.001, 0), early, arrival(0.02 + pause_s, 0.03, 32, paced_s=0.02):
        path.observe(each, 0.005, is_steady=False)
    assert (path.queued.first is early) is is_one_queue


def test_a_delay_that_outlasts_a_cut_is_not_tried_on_every_path():
    controller, paths = (
        Controller(Pacer(20e6, 0), FLOOR_BPS, 20e6, 20e6, Sent(0, 0, 0)),
        [Path() for _ in range(9)],
    )
    controller.regroup(len(paths))
    tried = set()
    for report in range(300):
        controller.update(Sent(report / 100, 16 * report, 1514 * 16 * report), 16 * report, 0.03)
        for path in paths:
            controller.observe(
                path, arrival(report / 100, 0.03 if report else 0.001, 16 * report), report / 100
            )
            tried |= {controller.watched} if controller.is_trying else set()
    assert len(tried) == 1


def test_rounding_does_not_make_the_usual_loss_negative():
    for packets in range(100, 400):
        path = Path()
        path.learn_loss(Span(arrival(0, 0, 0), arrival(1, 0, 100, lost=7)))
        path.learn_loss(Span(arrival(0, 0, 0), arrival(1, 0, packets)))
        assert path.usual_loss == 0
