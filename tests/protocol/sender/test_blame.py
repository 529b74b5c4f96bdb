"""Who is named, and who is set aside."""

from dataclasses import replace
from functools import partial
from random import Random

import pytest

from idnc_net.lab.virtual.room import LAN
from tests.protocol.rooms import finish, lossy, make_room


def room_of(links, **settings):
    room = make_room(60_000_000, links, link=replace(LAN, rate_bps=20e6), **settings)
    for host in room.receivers:
        host.keeps_output = False
    return room


def subjects(room, message):
    return sorted({n.fields["receiver"] for n in room.senders[0].notices if message in n.message})


@pytest.mark.parametrize("rates", [[4e6] * 6, [3e6, 4e6, 6e6], [4e6] * 7])
def test_every_slow_link_is_set_aside_together(rates):
    room = room_of(
        [lossy(0.02, rate_bps=rate) for rate in rates] + [lossy(0.02)] * (8 - len(rates)), min_rate_bps=10e6
    )
    room.run(7)
    assert subjects(room, "set aside") == [f"host{n + 1}" for n in range(len(rates))]


def test_a_slower_link_that_meets_the_minimum_stays():
    room = room_of([lossy(0, rate_bps=rate) for rate in (2e6, 8e6, 1e8)], min_rate_bps=6e6)
    room.run(12)
    assert subjects(room, "set aside") == ["host1"]
    assert subjects(room, "limits the rate") == ["host1", "host2"]


def test_a_slow_link_is_named_without_a_minimum():
    room = room_of([lossy(0.05, rate_bps=3e6), lossy(0.05), lossy(0.05)])
    room.run(12)
    assert room.senders[0].said("its link is the slowest")
    assert (subjects(room, "limits the rate"), subjects(room, "set aside")) == (["host1"], [])


@pytest.mark.parametrize(("min_rate_bps", "is_compared"), [(None, False), (1e6, True)])
def test_a_busy_sender_compares_links_only_for_a_minimum(min_rate_bps, is_compared):
    room = room_of([lossy(0, rate_bps=3e6), lossy(0)], min_rate_bps=min_rate_bps)
    for turn in range(40):
        room.clock.at(0.3 + 0.3 * turn, partial(room.senders[0].stall, 0.04))
    room.run(0.5)
    pacing = room.senders[0].machine.scheduler.current.pacing
    room.clock.run(11, lambda: pacing.comparison is not None)
    assert (pacing.comparison is not None) is is_compared


def test_receivers_that_take_turns_on_a_busy_host_are_not_blamed():
    links = [lossy(0.02, jitter_s=0.01, keeps_order=True)] * 6
    room, random = room_of(links, min_rate_bps=19e6, pipe=True, receiver={"buffer_bytes": 425_984}), Random(1)
    for turn in range(80):
        room.clock.at(turn / 10, partial(random.choice(room.receivers).stall, random.uniform(0.05, 0.3)))
    room.run(8)
    assert subjects(room, "a receiver limits") == subjects(room, "receiver failed") == []


def test_a_host_that_is_always_the_busy_one_is_named_as_such():
    room = room_of([LAN] * 3, receiver={"buffer_bytes": 2_500_000})
    for turn in range(4):
        room.clock.at(0.3 + 4 * turn, partial(room.receivers[1].stall, 3.9))
    room.run(8)
    assert subjects(room, "a receiver limits") == ["host2"]
    assert room.senders[0].said("its host may be busy")


@pytest.mark.parametrize(("buffer_bytes", "is_limited"), [(100_000, True), (8 << 20, False)])
def test_a_small_buffer_is_named_when_it_limits_the_rate(buffer_bytes, is_limited):
    room = room_of([LAN] * 2, receiver={"buffer_bytes": buffer_bytes})
    for turn in range(30):
        for host in room.receivers:
            room.clock.at(turn / 10, partial(host.stall, 0.08))
    room.run(3)
    result = room.senders[0].machine.result()
    assert result.buffer_limited == room.senders[0].said("net.core.rmem_max") == is_limited
    assert [receiver.buffer_bytes for receiver in result.receivers] == [buffer_bytes] * 2


@pytest.mark.parametrize(("dropped", "is_limited"), [(1, False), (500, True)])
def test_a_small_buffer_is_named_when_it_overflows(dropped, is_limited):
    room = room_of([LAN] * 2)
    room.run(1)
    room.receivers[1].machine.note_overflow(dropped)
    room.run(1.5)
    assert room.senders[0].machine.result().buffer_limited == is_limited
    assert subjects(room, "small socket buffers") == ["host2"] * is_limited


def test_the_final_result_still_names_the_limiter():
    room = make_room(4_500_000, [lossy(0, rate_bps=3e6), LAN], link=replace(LAN, rate_bps=20e6))
    assert finish(room).limiter == "host1"
