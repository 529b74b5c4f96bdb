"""Openings on a link of 20 Mbit/s with a round trip of 80 ms."""

from math import inf

import pytest

from idnc_net.protocol.rate.arrival import Arrival
from idnc_net.protocol.rate.opening import Opening, is_long, refill_s
from idnc_net.protocol.rate.path import Path

EMPTY_S, STEP_S = 0.08, 0.01


def arrival(now, rtt_s):
    packets = round(now * 1600)
    return Arrival(now, rtt_s, 1500 * packets, now, 0, packets, packets, 0)


def path_with(rtt_s, was_clear=True):
    path = Path()
    path.observe(arrival(0, rtt_s), 0.01, is_steady=False)
    for step in range(6 * was_clear):
        path.crowding.observe(arrival(step * STEP_S, rtt_s), False, rtt_s, 0, 20e6)
    return path


def after(queues_ms, buffer_s=inf, was_clear=True):
    opening = Opening(path_with(EMPTY_S, was_clear), 20e6, buffer_s, 1.0)
    for step, queue_ms in enumerate(queues_ms):
        now = 1.0 + step * 1.01 * STEP_S
        opening.observe(arrival(now, EMPTY_S + queue_ms / 1e3), 0, now)
    return "filled" if opening.is_filled else "narrow" if opening.rate_bps > 18.5e6 else "wide"


@pytest.mark.parametrize(
    ("queues_ms", "state"),
    [
        ([0] * 20, "narrow"),
        ([0, 0, 9, 0, 0] * 4, "narrow"),
        ([10 - 0.6 * step for step in range(16)], "narrow"),
        ([3] * 5 + [0] * 15, "wide"),
        ([3] * 10, "wide"),
        ([3] * 25, "filled"),
        ([3] * 5 + [0] * 5 + [3] * 5, "filled"),
        ([0, 3, 3, 0, 3] + [0] * 9 + [3, 3, 0, 3], "filled"),
    ],
)
def test_only_a_queue_that_comes_back_or_outlasts_the_widest_opening_shows_another_flow(queues_ms, state):
    assert after(queues_ms) == state


def test_a_shorter_queue_counts_in_a_buffer_that_holds_no_more():
    assert (after([1] * 25), after([1] * 25, buffer_s=0.002)) == ("narrow", "filled")


def test_a_path_that_was_never_clear_shows_nothing():
    assert after([3] * 25, was_clear=False) == "narrow"


def test_the_next_opening_comes_sooner_if_the_limit_has_risen():
    opening = Opening(path_with(EMPTY_S), 20e6, inf, 0.0)
    assert [opening.is_outdated(22e6, now) for now in (1, 3)] == [False, True]
    assert [opening.is_outdated(20e6, now) for now in (3, 8)] == [False, True]


def test_a_lan_gets_no_openings():
    assert is_long(path_with(EMPTY_S), 20e6) and not is_long(path_with(0.0003), 1e9)


def test_cubic_takes_half_a_packet_a_round_trip_or_else_its_curve():
    assert refill_s(1.2e6, 0.1) == pytest.approx(10 / 0.53 * 0.1, rel=0.02)
    assert refill_s(48.4e6, 0.1) == pytest.approx(10, rel=0.02)
