"""Which symptoms start a trial, and what a trial makes of them."""

from math import inf

import pytest

from idnc_net.lab.virtual.paths import Case, build
from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent, Span
from idnc_net.protocol.rate.controller import FLOOR_BPS, Controller
from idnc_net.protocol.rate.growth import Growth
from idnc_net.protocol.rate.pacer import DEEPEST_S, SHALLOWEST_S, Pacer
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.trials import LossTrial, QueueTrial


def arrival(sent_at, rtt_s, packets, lost=0, paced_s=None):
    paced_s = sent_at if paced_s is None else paced_s
    return Arrival(sent_at, rtt_s, 1514 * packets, paced_s, 0, packets, packets - lost, lost)


def is_tried(arrivals, stalled_at):
    controller, path = Controller(Pacer(20e6, 0), FLOOR_BPS, 20e6, Sent(0, 0, 0)), Path()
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
    ("percent", "stalled_at", "expected"), [(9, -1, True), (9, 0, False), (11, 0, True), (9, -0.4, True)]
)
def test_on_a_busy_host_only_ten_points_of_loss_count(percent, stalled_at, expected):
    arrivals = [arrival(report / 100, 0.001, 100 * report, percent * report) for report in range(20)]
    assert is_tried(arrivals, stalled_at) is expected


@pytest.mark.parametrize(("stall_s", "is_noticed"), [(DEEPEST_S / 2, False), (2 * DEEPEST_S, True)])
def test_a_timer_is_late_once_no_burst_makes_up_for_it(stall_s, is_noticed):
    room = build(Case(), seed=1, rate_bps=5e6)
    room.run(0.5)
    controller = room.senders[0].machine.scheduler.current.controller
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
    assert sender.scheduler.current.controller.stalled_at == -inf


@pytest.mark.parametrize(("rtts_ms", "is_jitter"), [([10, 30] * 10, True), ([90, 60, 30, 10, 30, 60], False)])
def test_jitter_is_learnt_even_during_a_cut(rtts_ms, is_jitter):
    path = Path()
    for report, rtt_ms in enumerate(rtts_ms):
        path.observe(arrival(report / 20, rtt_ms / 1000, 16 * report), 0.003, is_steady=False)
    assert path.noise_s == pytest.approx(0.02 if is_jitter else 0, rel=0.15)


def test_rounding_does_not_make_the_usual_loss_negative():
    for packets in range(100, 400):
        path = Path()
        path.learn_loss(Span(arrival(0, 0, 0), arrival(1, 0, 100, lost=7)))
        path.learn_loss(Span(arrival(0, 0, 0), arrival(1, 0, packets)))
        assert path.usual_loss == 0


@pytest.mark.parametrize(("growth", "is_foreign"), [(0.5, True), (-0.5, False)])
def test_a_queue_that_grows_during_the_cut_ends_the_trial(growth, is_foreign):
    path, span = Path(), Span(arrival(0.1, 0.1, 100), arrival(0.2, 0.2, 200))
    path.floor_s = 0.001
    trial = QueueTrial(path, span, 20e6, 0.005, 0.4, is_held_up=False)
    trial.rate_bps(Sent(0.4, 400, 1514 * 400))
    ends = [trial.observe(arrival(0.4 + late_s, 0.4 + growth * late_s, 410)) for late_s in (0.01, 0.06)]
    assert ends == [False, is_foreign] and trial.is_rising is is_foreign


def test_a_sender_that_was_held_up_does_not_take_its_own_rate_for_the_paths():
    path, span = Path(), Span(arrival(0, 0.3, 0), arrival(1, 0.3, 200, paced_s=0.2))
    path.delivered_bps = 800 * PACKET_BITS
    assert QueueTrial(path, span, 20e6, 0.005, 1.3, is_held_up=False).capacity_bps == path.delivered_bps


@pytest.mark.parametrize("usual_loss", [0, 0.4])
def test_a_loss_trial_sends_little_less_than_arrived_even_after_an_idle_round(usual_loss):
    span, path = Span(arrival(0, 0.01, 0), arrival(1, 0.01, 1000, lost=200)), Path()
    path.usual_loss = usual_loss
    trial = LossTrial(path, span, rate_bps=100e3, now=1)
    assert trial.rate_bps(Sent(1, 0, 0)) == pytest.approx(0.9 * 800 * PACKET_BITS)


@pytest.mark.parametrize(("depth_s", "factor"), [(DEEPEST_S, 1.25), (SHALLOWEST_S, 1.06)])
def test_the_way_up_is_quick_after_an_overflow_that_bursts_may_have_caused(depth_s, factor):
    growth = Growth(depth_s, Sent(0, 0, 0))
    growth.sent_bps = 100e6
    growth.overflow(100e6, trial_packets=64, now=1)
    assert growth.grow(100e6, rtt_s=0.05) == pytest.approx(factor * 100e6)
