"""The bytes, their order, and what they cost."""

from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import pairwise
from statistics import mean

import pytest

from idnc_net.coding.policies import built_in
from idnc_net.lab.virtual.room import LAN
from idnc_net.policies import load_policy
from idnc_net.protocol import hashing
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.scheduler import plain_cost
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.buffers import Batch
from idnc_net.protocol.wire.codec import Codec, read_header
from idnc_net.protocol.wire.limits import MAX_WINDOW, window_packets
from idnc_net.protocol.wire.messages import Probe
from idnc_net.protocol.wire.sealing import Key
from tests.protocol.rooms import PACKET, drop, finish, lossy, make_room, record

UNEQUAL = [lossy(0.05), lossy(0.2), lossy(0.3), lossy(0.45)]


@pytest.mark.parametrize("pipe", [False, True])
@pytest.mark.parametrize("size", [0, 1, PACKET - 1, PACKET, PACKET + 1, 100_000])
def test_every_size_arrives(size, pipe):
    assert finish(make_room(size, UNEQUAL, lossy(0.2), pipe=pipe)).length == size


@pytest.mark.parametrize(
    ("link", "most"),
    [
        (LAN, 1.0),
        (lossy(0.1), 1.17),
        (lossy(0.3), 1.1 / 0.7),
        (lossy(0.1, burst=8), 1.22),
        (lossy(0.1, duplication=0.3), 1.17),
        (lossy(0.1, delay_s=0.025), 1.17),
        (lossy(0.05, corruption=0.05), 1.17),
        (lossy(0.1, jitter_s=0.003), 1.3),
    ],
    ids=["clean", "loss", "heavy loss", "bursts", "duplication", "delay", "corruption", "reordering"],
)
def test_bytes_order_and_cost(link, most):
    room = make_room(3000 * PACKET, [link] * 4, replace(link, burst=None), rate_bps=30e6)
    data = room.senders[0].data

    def check_order(host):
        assert host.output[-2000:] == data[: len(host.output)][-2000:]

    for host in room.receivers:
        host.on_output = partial(check_order, host)
    result = finish(room)
    assert result.packets == 3002  # with the records' headers
    assert result.transmissions <= most * result.packets


@pytest.mark.parametrize("name", sorted(built_in(2.0)))
def test_every_policy_runs_live(name):
    result = finish(make_room(300 * PACKET, UNEQUAL, policy=load_policy(name)))
    assert (result.coded == 0) == (name == "retransmit")


def test_plain_retransmission_costs_what_is_computed():
    result = finish(make_room(2000 * PACKET, [lossy(0.1)] * 8, policy=load_policy("retransmit")))
    assert plain_cost([0.1] * 8) == pytest.approx(1.656, abs=0.001)
    assert result.transmissions == pytest.approx(result.plain_transmissions, rel=0.03)


def test_erasure_rates_are_estimated():
    result = finish(make_room(2000 * PACKET, UNEQUAL, lossy(0.2)))
    losses = {receiver.name: receiver.loss for receiver in result.receivers}
    assert losses == pytest.approx({"host1": 0.05, "host2": 0.2, "host3": 0.3, "host4": 0.45}, abs=0.025)


@pytest.mark.parametrize("first", [(1 << 16) - 50, (1 << 32) - 50, 1 << 62])
def test_counters_cross_their_boundaries(first):
    result = finish(make_room(300 * PACKET, UNEQUAL, first_number=first))
    assert result.coded > 0


def test_the_window_goes_round_its_ring():
    size = (2 * MAX_WINDOW + 100) * 451
    assert (
        finish(make_room(size, [lossy(0.01)] * 2, datagram_bytes=548, rate_bps=200e6)).packets
        > 2 * MAX_WINDOW
    )


@pytest.mark.parametrize("pipe", [False, True])
@pytest.mark.parametrize("key", [None, Key(bytes(32))])
def test_jumbo_packets_go_round_their_shorter_ring(pipe, key):
    jumbo = {"datagram_bytes": 8972, "key": key}
    room = make_room(
        40_000_000, [lossy(0.02, mtu=9000)] * 2, link=lossy(0, mtu=9000), pipe=pipe, receiver=jumbo, **jumbo
    )
    result = finish(room)
    assert 1.5 * window_packets(8875) < result.packets < 40_000_000 / 7000
    assert result.coded > 0


@pytest.mark.parametrize("lacking", ["nobody", "sender", "receiver"])
def test_the_result_gives_the_sha256_whichever_hash_checked_it(lacking, monkeypatch):
    room = make_room(100_000, [lossy(0.1)])
    with monkeypatch.context() as patch:
        if lacking == "sender":
            patch.setattr(hashing, "blake3", None)
        room.run(0)
    if lacking == "receiver":
        monkeypatch.setattr(hashing, "blake3", None)
    heard = record(room.receivers[0].outward)
    assert (
        finish(room).sha256
        == room.receivers[0].machine.result().sha256
        == sha256(room.senders[0].data).hexdigest()
    )
    header = read_header(heard[-1])
    assert Codec(header.transfer).unpack(header, heard[-1]).uses_blake3 == (lacking == "nobody")


def test_lockstep_waits_for_every_answer():
    room = make_room(20 * PACKET, [lossy(0.3, delay_s=0.01), lossy(0.3)], lossy(0.2), lockstep=True)
    records = []
    room.senders[0].trace = records.append
    finish(room)
    times = [record["t"] for record in records if len(record.get("receivers", ())) == 2]
    assert len(times) >= 20
    assert min(later - earlier for earlier, later in pairwise(times)) >= 0.01


def stream(room, records, gap_s, size=1316):
    """Write records to the sender's pipe at a steady pace. Returns the delay of each at each receiver."""
    sender, delays = room.senders[0], []
    sender.written = 0
    for number in range(records):
        room.clock.at(1 + number * gap_s, partial(sender.write, size))

    def note(host, seen):
        delays.extend(room.clock.now - 1 - n * gap_s for n in range(seen[0], len(host.output) // size))
        seen[0] = len(host.output) // size

    for host in room.receivers:
        host.on_output = partial(note, host, [0])
    return delays


@pytest.mark.parametrize("delay_s", [0.0005, 0.05])
def test_a_lost_tail_is_repaired_in_a_round_trip(delay_s):
    link = replace(LAN, delay_s=delay_s)
    room = make_room(2 * 1316, [link], link, pipe=True)
    delays = stream(room, 2, gap_s=5)
    lost = drop(room.receivers[0].inward, lambda header, _: header.kind == Kind.DATA)
    finish(room)
    assert lost
    assert delays[0] - delays[1] == pytest.approx(2 * delay_s + LAN.delay_s, abs=0.0003)


def test_a_busy_stream_keeps_up_where_retransmission_falls_behind():
    def mean_delay_s(policy):
        room = make_room(1200 * 1316, [lossy(0.1)] * 8, pipe=True, rate_bps=9.8e6, policy=load_policy(policy))
        delays = stream(room, 1200, gap_s=1 / 620)
        finish(room)
        return mean(delays)

    assert mean_delay_s("mwvs") < 0.003
    assert mean_delay_s("retransmit") > 0.05


def test_a_receiver_rests_between_batches_only_in_bulk():
    bulk = make_room(2000 * PACKET, [lossy(0.1)] * 8, rate_bps=20e6)
    bulk.run(0.6)
    live = make_room(500 * 1316, [lossy(0.1)] * 8, pipe=True, rate_bps=50e6)
    stream(live, 500, gap_s=1 / 500)
    live.run(1.9)
    assert 0.02 < bulk.receivers[0].machine.handle(Batch.of([]), bulk.senders[0].address, 2) <= 0.04
    assert bulk.senders[0].machine.rest_s() > live.senders[0].machine.rest_s() == 0
    assert live.receivers[0].machine.handle(Batch.of([]), live.senders[0].address, 2) == 0


def test_two_hundred_receivers():
    result = finish(make_room(3200 * PACKET, [lossy(0.05)] * 200, rate_bps=100e6))
    assert result.feedback_bytes <= 0.1 * result.length
    assert result.transmissions <= 1.25 * result.packets / 0.95


@pytest.mark.parametrize("pipe", [False, True])
def test_a_large_groups_trace_names_whom_each_planned_repair_serves(pipe):
    room, records = make_room(2000 * PACKET, [lossy(0.05)] * 20, pipe=pipe), []
    room.senders[0].trace = records.append
    finish(room)
    repairs = [record for record in records if record.get("event") == "repair"]
    assert all(
        record["targets"] and set(record["targets"].values()) <= set(record["packets"]) for record in repairs
    )
    assert mean(len(record["targets"]) for record in repairs) > 6


@pytest.mark.parametrize(("read_s", "is_idle"), [(0.01, False), (0.2, True)])
def test_a_file_is_idle_only_if_a_read_takes_long(read_s, is_idle, monkeypatch):
    """An idle probe makes the receivers wake for every datagram."""
    room = make_room(2000 * PACKET, [LAN], rate_bps=1e9, fixed_rate=True)
    host, read_at, probes = room.senders[0], [0.0], []
    may_read = property(
        lambda self: (
            self.scheduler.current and not self.scheduler.current.end and room.clock.now >= read_at[0]
        )
    )
    fill, say = Sender.fill, Outbox.add_control

    def slow_fill(self, count, now):
        fill(self, count, now)
        read_at[0] = now + read_s
        room.clock.at(read_at[0], host.step)

    monkeypatch.setattr(Sender, "wants_input", may_read)
    monkeypatch.setattr(Sender, "fill", slow_fill)
    monkeypatch.setattr(
        Outbox,
        "add_control",
        lambda self, *rest, **named: probes.append(rest[0]) or say(self, *rest, **named),
    )
    finish(room)
    assert any(isinstance(probe, Probe) and probe.idle and not probe.end for probe in probes) == is_idle
