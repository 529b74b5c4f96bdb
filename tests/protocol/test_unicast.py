"""Receivers that multicast does not reach, and what keeps unicast from being aimed at anyone else."""

from dataclasses import replace
from statistics import median

import pytest

from idnc_net.lab.virtual.network import Impairment, Wire
from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.events import Address
from idnc_net.protocol.sender.leases import LEASE_S
from idnc_net.protocol.wire.asking import FIRST_ASK_BYTES, LATER_ASK_BYTES
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.codec import STRANGERS, Codec, read_header
from idnc_net.protocol.wire.messages import Ask, Phase, Status
from idnc_net.protocol.wire.sealing import Key
from tests.protocol.rooms import PACKET, finish, lossy, random_bytes, record

SIZE = 2000 * PACKET
KEY = Key(bytes(range(32)))


def mixed_room(ways, loss=0.0, size=SIZE, air=None, receiver=None, seed=1, **sender):
    """`ways` has m for a receiver that found the multicast, f for one with --from that hears it, u for a deaf one."""
    room = Room(seed)
    options = {"receivers": len(ways), "unicast": True, "link": replace(LAN, rate_bps=20e6), **sender}
    address = room.add_sender(random_bytes(size), **options).address
    for way in ways:
        host = room.add_receiver(lossy(loss), senders=() if way == "m" else (address,), **(receiver or {}))
        host.air = Wire(room.clock, air or Impairment(), 2)
        host.air.up = way != "u"
    return room


def sent_to(room):
    """By address: the time and the kind of each unicast datagram of the sender."""
    seen, unicast = {}, room.unicast

    def spy(source, destination, datagrams):
        if source == room.senders[0].address:
            seen.setdefault(destination, []).extend(
                (room.clock.now, read_header(d).kind, d) for d in datagrams
            )
        unicast(source, destination, datagrams)

    room.unicast = spy
    return seen


def transmissions(datagrams):
    return [time for time, kind, _ in datagrams if kind in (Kind.DATA, Kind.CODED)]


@pytest.mark.parametrize("pipe", [False, True])
@pytest.mark.parametrize("key", [None, KEY], ids=["keyless", "keyed"])
def test_a_mixed_group_costs_one_copy_and_one_for_each_deaf_receiver(pipe, key):
    room = mixed_room("mffu", pipe=pipe, key=key, receiver={"key": key})
    result = finish(room)
    assert 2.1 < result.wire_bytes / SIZE < 2.3 and 1.05 < result.unicast_bytes / SIZE < 1.2
    ways = ["multicast"] * 3 + ["unicast"]
    assert [r.via for r in sorted(result.receivers, key=lambda r: r.name)] == ways
    assert [host.machine.result().via for host in room.receivers] == ways
    assert room.senders[0].said("there is no key") == (key is None)


def test_a_short_transfer_counts_as_unicast_though_the_offer_that_says_so_is_lost():
    room = mixed_room("u", size=20 * PACKET)

    def passes(datagram):
        header = read_header(datagram)
        return header.kind != Kind.OFFER or not Codec(header.transfer).unpack(header, datagram).is_direct

    room.receivers[0].inward.filter = passes
    finish(room)
    assert room.receivers[0].machine.result().via == "unicast"


@pytest.mark.parametrize("count", [4, 20])
def test_each_gets_only_the_repairs_that_it_needs_and_its_true_loss_is_measured(count):
    room = mixed_room("m" + "u" * (count - 1), loss=0.1, size=SIZE // 2, link=LAN, rate_bps=100e6)
    room.receivers[1].inward.impair(LAN)
    seen, result = sent_to(room), finish(room)
    clean, *others = (len(transmissions(seen[host.address])) for host in room.receivers[1:])
    assert clean == result.packets and max(others) < 1.2 * result.packets
    losses = [r.loss for r in sorted(result.receivers, key=lambda r: int(r.name[4:]))]
    assert losses[1] == 0 and median(losses) == pytest.approx(0.1, abs=0.015)


def test_four_deaf_receivers_share_the_senders_link():
    result = finish(mixed_room("uuuu", loss=0.02, size=2 * SIZE))
    assert 8 * 2 * SIZE / result.seconds > 0.85 * 20e6 / 4


@pytest.mark.parametrize("seed", [1, 2])
def test_they_share_a_short_queue_and_its_overflow(seed):
    link = replace(LAN, rate_bps=50e6, queue_s=0.02)
    room = mixed_room("uuuu", loss=0.02, size=3 * SIZE, link=link, seed=seed)
    room.senders[0].timer_slack_s = 0.001
    result = finish(room)
    losses = [receiver.loss for receiver in result.receivers]
    assert 8 * 3 * SIZE / result.seconds > 0.85 * 50e6 / 4
    assert max(losses) < 1.5 * min(losses)


@pytest.mark.parametrize("unicast", [False, True])
def test_only_a_deaf_receiver_counts_as_deaf(unicast):
    """Such a one leaves the group now and then, to join it afresh, which would cost any other some packets."""
    room = mixed_room("mfu", unicast=unicast, receivers=2, rate_bps=5e6)
    room.run(3)
    assert [host.machine.tether.is_deaf(3) for host in room.receivers] == [False, False, True]


def test_rate_bounds_all_copies_together():
    result = finish(mixed_room("uu", size=SIZE // 2, rate_bps=5e6))
    assert 4.5e6 < 8 * result.wire_bytes / result.seconds < 5.2e6


@pytest.mark.parametrize("way", "mf")
def test_it_is_moved_when_its_multicast_stops_and_back_when_that_returns(way):
    room = mixed_room("m" + way, loss=0.02, size=4 * SIZE, pipe=True, rate_bps=10e6)
    host, seen = room.receivers[1], sent_to(room)
    room.clock.at(1, lambda: setattr(host.air, "up", False))
    room.clock.at(5, lambda: setattr(host.air, "up", True))
    assert {r.via for r in finish(room).receivers} == {"multicast"}
    times = transmissions(seen[host.address])
    assert 2 < times[0] < 2.5 and 6 < times[-1] < 7 and room.senders[0].ended_at < 13


@pytest.mark.parametrize("beacon_s", [0, 0.1])
def test_unicast_is_used_where_multicast_is_far_slower(beacon_s):
    air = Impairment(rate_bps=6e6, queue_s=0.2, loss=0.03, burst=5, beacon_s=beacon_s)
    room = mixed_room("mm", size=5 * SIZE, air=air, link=replace(LAN, rate_bps=100e6))
    result = finish(room)
    assert 8 * 5 * SIZE / result.seconds > 3 * 6e6 and room.senders[0].said("multicast is far slower")


def test_multicast_stays_where_the_senders_own_link_is_the_limit():
    result = finish(mixed_room("mm", size=4 * SIZE))
    assert result.unicast_bytes < 0.04 * 4 * SIZE and {r.via for r in result.receivers} == {"multicast"}


def test_they_go_back_to_multicast_if_unicast_stops_paying():
    room = mixed_room("mmm", size=2 * SIZE, air=Impairment(rate_bps=2e6), link=replace(LAN, rate_bps=20e6))
    room.clock.at(4, lambda: room.senders[0].outward.impair(replace(LAN, rate_bps=3e6)))
    assert {r.via for r in finish(room).receivers} == {"multicast"} and room.senders[0].said("far slower")


def test_without_the_flag_nothing_but_small_answers_leaves_and_both_sides_name_it():
    room = mixed_room("u", unicast=False, wait_s=4, receiver={"timeout_s": 3.5})
    seen, asked = sent_to(room), record(room.receivers[0].outward)
    room.run()
    answers = [datagram for _, kind, datagram in seen[room.receivers[0].address] if kind == Kind.OFFER]
    assert len(answers) == len(seen[room.receivers[0].address]) <= len(asked)
    assert len(answers[0]) <= FIRST_ASK_BYTES and max(map(len, answers[1:])) <= LATER_ASK_BYTES
    assert "start it with --unicast" in room.receivers[0].machine.result().cause
    assert room.senders[0].said("with --unicast")


@pytest.mark.parametrize("key", [None, KEY], ids=["keyless", "keyed"])
def test_no_answer_is_larger_than_its_question(key):
    room = mixed_room("", receivers=1, name="n" * 255, key=key)
    seen, sender = sent_to(room), room.senders[0]
    room.run(0.1)
    sender.machine.resize(1472, f"[{'f' * 45}]:65534", "f" * 45)
    for size in range(60, FIRST_ASK_BYTES + 1):
        sender.deliver(Address("asker", size), [STRANGERS.pack(Ask(size), 1, 7)])
    room.run(0.2)
    assert Address("asker", FIRST_ASK_BYTES) in seen
    assert all(len(datagram) <= address.port for address, sent in seen.items() for _, _, datagram in sent)


def test_forged_requests_draw_no_data_to_a_third_party():
    room = mixed_room("m", rate_bps=5e6)
    seen, sender = sent_to(room), room.senders[0]
    forger, victim = Address("forger", 1), Address("victim", 1)
    room.run(0.5)
    sender.deliver(forger, [STRANGERS.pack(Ask(FIRST_ASK_BYTES), 1, 7)])
    room.run(0.6)
    ((_, _, datagram),) = seen[forger]
    codec = Codec(read_header(datagram).transfer)
    cookie = codec.unpack(read_header(datagram), datagram).cookie
    for number, guess in enumerate([cookie, b"", cookie[:6] + bytes(10)], 2):
        sender.deliver(victim, [codec.pack(Ask(LATER_ASK_BYTES, guess, is_deaf=True), number, 7)])
    for order in (0, 1):
        status = Status(order, Phase.READY, bytes(8), "victim", datagram_bytes=1472)
        sender.deliver(victim, [codec.pack(status, 9 + order, 7)])
    room.run(8)
    assert [kind for _, kind, _ in seen[victim]] == [Kind.OFFER] * 3


def test_data_stops_when_an_address_falls_silent_even_if_its_datagrams_are_replayed():
    room = mixed_room("mu", size=4 * SIZE, rate_bps=5e6)
    host, seen = room.receivers[1], sent_to(room)
    said = record(host.outward)
    room.clock.at(2, host.kill)
    for second in range(3, 9):
        room.clock.at(second, lambda: room.senders[0].deliver(host.address, said[-200:]))
    room.run(9)
    assert 1.9 < max(time for time, kind, _ in seen[host.address] if kind != Kind.OFFER) < 2.1 + LEASE_S


def test_from_takes_no_other_senders_transfer_even_of_the_same_name():
    room = Room()
    other, chosen = (room.add_sender(random_bytes(50_000, seed), receivers=1, wait_s=4) for seed in (1, 2))
    host = room.add_receiver(senders=(chosen.address,), start_s=1)
    assert room.run(20) and host.committed and host.output == chosen.data
    assert not other.machine.result().receivers


def test_a_deaf_receiver_resumes_from_a_restarted_sender():
    room = mixed_room("u", rate_bps=10e6)
    room.clock.at(2, room.senders[0].kill)
    room.start(room.senders[0], 3)
    assert finish(room).packets < 1000


def test_a_wrong_port_and_a_wrong_key_are_named():
    room = Room()
    sender = room.add_sender(b"data", key=KEY, wait_s=4, unicast=True)
    wrong = Address(sender.address.host, 99)
    lost = room.add_receiver(senders=(wrong,), likely_senders=(sender.address,), key=KEY, timeout_s=3)
    keyless = room.add_receiver(senders=(sender.address,), timeout_s=3)
    room.run()
    assert "on port 99 of sender0, but one does on port 1" in lost.machine.result().cause
    assert "give --key-file here too" in keyless.machine.result().cause
