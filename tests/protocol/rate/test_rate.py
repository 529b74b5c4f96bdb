"""Rate control, in virtual time."""

from dataclasses import replace
from statistics import median

import pytest

from idnc_net.lab.virtual.room import LAN
from tests.protocol.rooms import lossy, make_room

EFFICIENCY = 1375 / 1449  # payload bytes a wire byte


def bottlenecked(where, link_bps, loss, queue_s=0.05, rtt_s=0.001, **sender):
    """Two receivers of a long file. Returns the room, and the wire that is the bottleneck."""
    link = lossy(loss, delay_s=rtt_s / 2)
    room = make_room(1, [link, link], replace(LAN, delay_s=rtt_s / 2), blocks=None, **sender)
    host = room.senders[0]
    host.data = bytes(100_000_000)
    host.written, host.settings = len(host.data), replace(host.settings, size=len(host.data))
    wire = host.outward if where == "sender" else room.receivers[0].inward
    wire.impair(replace(wire.impairment, rate_bps=link_bps, queue_s=queue_s))
    return room, wire


def observe(room, wire, from_s, to_s):
    """The rate sent at, the rate of new payload, and the median queue."""
    room.run(from_s)
    before, queues = room.senders[0].machine.result(), []
    for step in range(1, 51):
        room.run(from_s + (to_s - from_s) * step / 50)
        queues.append(wire.queue_s)
    after = room.senders[0].machine.result()
    per_s = 8 / (to_s - from_s)
    return (
        (after.wire_bytes - before.wire_bytes) * per_s,
        (after.packets - before.packets) * 1375 * per_s,
        median(queues),
    )


@pytest.mark.parametrize("where", ["sender", "port"])
@pytest.mark.parametrize("loss", [0, 0.25])
def test_it_finds_the_bottleneck_and_follows_it(where, loss):
    room, wire = bottlenecked(where, 30e6, loss)
    for rate_bps, from_s in [(30e6, 1.6), (15e6, 3.2), (30e6, 4.8)]:
        wire.impair(replace(wire.impairment, rate_bps=rate_bps))
        sent_bps, _, queue_s = observe(room, wire, from_s, from_s + 1)
        assert sent_bps == pytest.approx(rate_bps, rel=0.07)
        assert queue_s < 0.015


@pytest.mark.parametrize("halved_s", [1.0, 1.05, 1.1, 1.15, 1.2, 1.25])
def test_a_link_that_halves_at_any_moment_is_not_taken_for_a_shared_one(halved_s):
    room, wire = bottlenecked("port", 16e6, 0)
    room.run(halved_s)
    wire.impair(replace(wire.impairment, rate_bps=8e6))
    assert observe(room, wire, halved_s + 1.5, halved_s + 2.5)[2] < 0.015


def test_the_queue_does_not_creep():
    room, wire = bottlenecked("port", 5e6, 0.1, queue_s=0.5)
    early, late = observe(room, wire, 3, 4)[2], observe(room, wire, 31, 34)[2]
    assert early < 0.03 and late < 0.03


@pytest.mark.parametrize("loss", [0, 0.25])
def test_a_bottleneck_without_a_buffer_is_not_flooded(loss):
    room, wire = bottlenecked("port", 30e6, loss, queue_s=0.003)
    sent_bps, goodput_bps, _ = observe(room, wire, 1, 4)
    assert sent_bps < 1.15 * 30e6
    assert goodput_bps > 0.75 * 30e6 * (1 - loss) * EFFICIENCY


@pytest.mark.parametrize("rtt_s", [0.001, 0.02, 0.1])
def test_the_window_covers_any_round_trip(rtt_s):
    room, wire = bottlenecked("sender", 60e6, 0.05, rtt_s=rtt_s)
    assert observe(room, wire, 3, 4)[1] > 0.9 * 60e6 * 0.95 * EFFICIENCY


def test_a_rate_is_a_ceiling():
    room, wire = bottlenecked("sender", 1e9, 0.1, rate_bps=5e6)
    assert 4.9e6 < observe(room, wire, 3, 15)[0] < 5.05e6
    room, wire = bottlenecked("port", 5e6, 0.1, rate_bps=100e6)
    assert observe(room, wire, 3, 5)[0] == pytest.approx(5e6, rel=0.07)


def test_loss_that_begins_later_is_not_taken_for_congestion():
    room, wire = bottlenecked("sender", 30e6, 0)
    room.run(1.5)
    for host in room.receivers:
        host.inward.impair(lossy(0.25))
    assert observe(room, wire, 1.5, 3.5)[0] > 0.9 * 30e6


def test_a_crowds_loss_does_not_sink_the_rate():
    room, rates = make_room(3_000_000, [lossy(0.4)] * 30, rate_bps=10e6), []
    for step in range(5, 42):
        room.run(step / 10)
        rates.append(room.senders[0].machine.result().rate_bps)
    assert median(rates) == rates[-1] == 10e6
    assert sum(rates) > 0.75 * 10e6 * len(rates)  # an early trial costs 7% to 22%, by the seed


def test_the_rate_returns_after_an_outage():
    room, wire = bottlenecked("sender", 30e6, 0.1)
    room.run(1.5)
    room.receivers[0].unplug(3)
    assert observe(room, wire, 5.5, 6.5)[0] > 0.9 * 30e6
