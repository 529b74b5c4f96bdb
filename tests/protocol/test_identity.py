"""The right stream: other transfers, stale datagrams, keys and replays."""

from functools import partial

import pytest

from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.buffers import Batch
from idnc_net.protocol.wire.codec import crc32, read_header
from idnc_net.protocol.wire.sealing import Key
from tests.protocol.rooms import finish, lossy, make_room, random_bytes, record

KEY, OTHER_KEY = Key(bytes(range(32))), Key(bytes(32))


def keyed_room(seed=0, **settings):
    return make_room(100_000, [lossy(0.1)] * 2, seed=seed, key=KEY, receiver={"key": KEY}, **settings)


def replay(room, host, datagrams, from_s=0.0, gap_s=0.002):
    for number, datagram in enumerate(datagrams):
        room.clock.at(from_s + number * gap_s, partial(host.deliver, room.senders[0].address, [datagram]))


def test_transfers_at_once_never_mix():
    room = Room()
    senders = {
        name: room.add_sender(random_bytes(200_000, seed), name=name, receivers=2)
        for seed, name in enumerate("ab")
    }
    hosts = [(name, room.add_receiver(lossy(0.2), name=name)) for name in "abab"]
    assert room.run(60)
    assert all(host.output == senders[name].data for name, host in hosts)


def test_a_receiver_without_a_name_takes_one_transfer_whole():
    room = Room()
    senders = [room.add_sender(random_bytes(200_000, seed), name=f"n{seed}", wait_s=2) for seed in (1, 2)]
    host = room.add_receiver(lossy(0.2))
    assert room.run(60)
    assert sorted((s.machine.result().status, host.output == s.data) for s in senders) == [
        (0, True),
        (1, False),
    ]


@pytest.mark.parametrize(("offered", "asked"), [("a", "b"), ("idnc:doctor", None)])
def test_a_transfer_that_is_not_asked_for_is_left_alone(offered, asked):
    room = make_room(1000, [LAN], name=offered, wait_s=3, receiver={"name": asked, "timeout_s": 2})
    assert room.run(60)
    assert room.receivers[0].machine.result().status == 1
    assert not room.receivers[0].output and not room.senders[0].machine.result().receivers


@pytest.mark.parametrize("key", [None, KEY])
def test_a_replayed_transfer_is_not_taken_and_does_not_hide_a_live_one(key):
    first = make_room(100_000, [LAN], seed=1, key=key, receiver={"key": key})
    captured = record(first.senders[0].outward)
    finish(first)
    room = make_room(100_000, [lossy(0.1)], seed=2, key=key, receiver={"key": key}, start_s=2, rate_bps=1e6)
    for from_s in (0.1, 1.9, 2.4):
        replay(room, room.receivers[0], captured, from_s)
    room.run(1.8)
    assert room.receivers[0].machine.link is None
    finish(room)


def test_a_replayed_announcement_does_not_divert_the_feedback():
    room = keyed_room()
    host = room.receivers[0]

    def echo(datagram):
        if read_header(datagram).kind == Kind.ANNOUNCE:
            room.clock.at(room.clock.now + 0.0003, partial(host.deliver, Address("elsewhere", 1), [datagram]))
        return True

    host.inward.impair(LAN)
    host.inward.filter = echo
    finish(room)


def test_replays_do_not_keep_a_dead_peer_alive():
    room = keyed_room(rate_bps=100e3, timeout_s=3)
    sender, (dead, orphan) = room.senders[0], room.receivers
    data, feedback = record(sender.outward), record(dead.outward)
    orphan.inward.impair(LAN)
    room.run(1)
    dead.kill()
    room.run(1.1)
    for step in range(100):
        room.clock.at(1.1 + step / 10, partial(sender.deliver, room.receivers[0].address, list(feedback)))
    room.run(4.3)
    assert sender.said("receiver lost")
    sender.kill()
    room.run(4.4)
    replay(room, orphan, data[-20:] * 10, from_s=4.4, gap_s=0.1)
    room.run(15)
    assert "silent" in orphan.machine.result().cause


def test_nothing_is_readable_and_no_nonce_is_used_twice():
    room = keyed_room(name="secret-name")
    sent = [record(host.outward) for host in (room.senders[0], *room.receivers)]
    finish(room)
    everything = b"".join(datagram for datagrams in sent for datagram in datagrams)
    assert not any(clear in everything for clear in (b"secret-name", b"host1", room.senders[0].data[:16]))
    for datagrams in sent:
        assert len({datagram[:12] for datagram in datagrams}) == len(datagrams) > 5


def test_an_altered_datagram_is_refused_though_its_crc_is_right():
    room = keyed_room()
    host = room.receivers[0]

    def forge(datagram):
        if read_header(datagram).kind in (Kind.DATA, Kind.CODED):
            for position in (27, 40):  # in the packet's index, and in its payload
                altered = bytearray(datagram[:-4])
                altered[position] ^= 1
                host.machine.handle(
                    Batch.of([bytes(altered + crc32(altered).to_bytes(4, "little"))]),
                    room.senders[0].address,
                    room.clock.now,
                )
        return True

    host.inward.filter = forge
    finish(room)
    assert host.machine.result().dropped["wrong key"] > 100


@pytest.mark.parametrize(
    ("ours", "theirs", "at_receiver", "at_sender"),
    [
        (KEY, OTHER_KEY, "different key", "different key"),
        (KEY, None, "this side has none", "this side has one"),
        (None, KEY, "this side has one", "this side has none"),
    ],
)
def test_a_key_mismatch_is_named_on_both_sides(ours, theirs, at_receiver, at_sender):
    room = make_room(1000, [LAN], key=ours, wait_s=3, receiver={"key": theirs, "timeout_s": 2})
    assert room.run(60)
    assert at_receiver in room.receivers[0].machine.result().cause
    assert at_sender in room.senders[0].machine.result().cause
    assert not room.receivers[0].output


@pytest.mark.parametrize(("is_heard", "level"), [(True, "warning"), (False, "info")])
def test_a_wait_is_a_warning_only_if_its_cause_is_known(is_heard, level):
    room = make_room(1000, [LAN], key=KEY, receiver={"key": OTHER_KEY})
    if not is_heard:
        room.receivers[0].unplug(60)
    room.run(20)
    for host in room.senders[0], room.receivers[0]:
        assert {n.level for n in host.notices if n.message.startswith("still waiting")} == {level}
