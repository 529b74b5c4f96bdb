"""What shows another flow on a link that carries 20 Mbit/s, with a buffer of 6 ms."""

from math import inf

import pytest

from idnc_net.protocol.rate.arrival import Arrival
from idnc_net.protocol.rate.crowding import Crowding

EMPTY_S, FULL_S, STEP_S, STEPS = 0.0002, 0.006, 0.01, 6


def stage(rate_bps, from_s, to_s=None, is_cut=False, batch_s=0.0001):
    """The round trip goes from the one time to the other."""
    return rate_bps, from_s, to_s or from_s, is_cut, batch_s


def is_seen(*stages, peak_bps=20e6):
    crowding, now, packets = Crowding(), 0, 0
    for rate_bps, from_s, to_s, is_cut, batch_s in stages:
        for step in range(STEPS):
            now, packets = now + STEP_S, packets + round(rate_bps * STEP_S / 8 / 1250)
            rtt_s = from_s + (to_s - from_s) * step / (STEPS - 1)
            arrival = Arrival(now, rtt_s, 1250 * packets, now, 0, packets, packets, 0)
            crowding.observe(arrival, is_cut, 0.0015, batch_s, peak_bps)
    return crowding.seen_at > -inf


CLEAR, CROWDED = stage(19e6, EMPTY_S), stage(12e6, FULL_S, is_cut=True)


@pytest.mark.parametrize("stages", [(CLEAR, CROWDED), (CROWDED, CLEAR)])
def test_a_queue_at_a_rate_below_one_that_made_none_shows_another_flow(stages):
    assert is_seen(*stages)


@pytest.mark.parametrize(
    "stages",
    [
        pytest.param([stage(19e6, FULL_S), CROWDED], id="a path that is never clear may only jitter"),
        pytest.param([CLEAR, stage(12e6, FULL_S)], id="without a cut, the link may have slowed"),
        pytest.param([CLEAR, stage(12e6, 0.012, 0.004, is_cut=True)], id="a queue that drains is ours"),
        pytest.param([CLEAR, stage(18e6, FULL_S, is_cut=True)], id="the cut was too slight"),
        pytest.param([CLEAR, stage(12e6, 0.004, is_cut=True, batch_s=0.004)], id="our own batch waited"),
        pytest.param([CROWDED, *[stage(5e6, EMPTY_S)] * 100, CLEAR], id="that was long ago"),
    ],
)
def test_other_queues_show_nothing(stages):
    assert not is_seen(*stages)


def test_a_shapers_saved_up_burst_is_not_taken_for_the_links_rate():
    assert not is_seen(CLEAR, CROWDED, peak_bps=12e6)
