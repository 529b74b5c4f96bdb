"""What single pulses show on a short path, whose link carried 20 Mbit/s for us."""

import pytest

from idnc_net.protocol.rate.arrival import Arrival, Sent
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.sharing import Sharing

EMPTY_S, FULL_S, STEP_S = 0.0002, 0.006, 0.01


def share(pulses, calm_s, peak_bps=20e6):
    """Each pulse is given as the round trip that it rises to, and the share of it that is lost."""
    path = Path()
    path.observe(Arrival(0, EMPTY_S, 0, 0, 0, 0, 0, 0), 0.01, is_steady=False)
    sharing, pulses = Sharing(path, peak_bps, peak_bps, FULL_S, 0), list(pulses)
    now = wire_bytes = offered = lost = 0
    while not sharing.is_over:
        rate_bps = sharing.rate_bps(Sent(now, offered, wire_bytes))
        is_pulse, previous = rate_bps > sharing.fair_bps, path.latest
        if is_pulse and not pulses:
            break
        rtt_s, loss = pulses[0] if is_pulse else (calm_s, 0)
        packets = round(rate_bps * STEP_S / 8 / 1250)
        now, wire_bytes, offered = now + STEP_S, wire_bytes + 1250 * packets, offered + packets
        lost += round(max(loss, 1 - 20e6 / rate_bps) * packets)
        path.latest = Arrival(now, rtt_s, wire_bytes, now, 0, offered, offered - lost, lost)
        sharing.observe(path.latest, previous, now)
        if previous.sent_at <= sharing.pulsed_until < now:
            pulses.pop(0)
    return sharing


@pytest.mark.parametrize(("rtt_s", "is_over"), [(EMPTY_S, True), (FULL_S, False)])
def test_a_pulse_that_fills_the_buffer_below_the_known_rate_shows_a_flow_that_keeps_no_queue(rtt_s, is_over):
    assert share([(rtt_s, 0)] * 4, calm_s=EMPTY_S).is_over is is_over


@pytest.mark.parametrize(("calm_s", "is_over"), [(EMPTY_S, True), (FULL_S, False)])
def test_in_the_long_run_pulses_that_overflow_with_no_queue_between_them_show_a_slower_link(calm_s, is_over):
    assert share([(FULL_S, 0.25)] * 15, calm_s).is_over is is_over


@pytest.mark.parametrize("peak_bps", [5e6, 12e6, 20e6])
def test_half_of_the_link_is_found_though_the_other_flow_had_hidden_its_size(peak_bps):
    assert 10e6 <= share([(FULL_S, 0.15)] * 6, FULL_S, peak_bps).fair_bps < 12e6


@pytest.mark.parametrize(("futile", "is_over"), [(1, False), (2, True)])
def test_once_another_flow_is_certain_one_futile_pulse_does_not_end_the_sharing(futile, is_over):
    pulses = [(FULL_S, 0.15)] * 3 + [(FULL_S, 0.6)] * futile + [(FULL_S, 0.15)]
    assert share(pulses, calm_s=FULL_S).is_over is is_over


@pytest.mark.parametrize(("link_bps", "wait_s"), [(20e6, 4.3), (1e9, 10)])
def test_on_a_long_path_the_first_pulse_waits_for_tcp_to_grow_but_not_for_ever(link_bps, wait_s):
    path = Path()
    path.observe(Arrival(0, 0.08, 0, 0, 0, 0, 0, 0), 0.01, is_steady=False)
    path.crowding.seen_at = 0
    sharing = Sharing(path, link_bps, link_bps, 0.085, 0)
    assert sharing.rate_bps(Sent(wait_s - 0.2, 0, 0)) == link_bps / 2
    assert sharing.rate_bps(Sent(wait_s + 0.2, 0, 0)) != link_bps / 2
