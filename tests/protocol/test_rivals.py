"""Two senders that offer one name."""

from dataclasses import replace
from functools import partial

import pytest

from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.sealing import Key
from tests.protocol.rooms import finish, lossy, make_room, random_bytes, record

OLD, NEW = random_bytes(30_000, 1), random_bytes(30_000, 2)
KEY = Key(bytes(range(32)))
TOLD = "two senders offer"


def as_released(room, sender):
    """From its start on it hears nobody, compares nothing, and takes an inquiry for a knock."""

    def disguise():
        machine, handle = sender.machine, sender.machine._codec.unpack
        machine.overhear = lambda *heard: None
        machine._rivalry.marked = lambda announce, now: announce
        machine._codec.unpack = lambda *given: forget_inquiry(handle(*given))

    def forget_inquiry(message):
        return replace(message, is_inquiry=False) if hasattr(message, "is_inquiry") else message

    room.clock.at(0, disguise)
    return sender


def stop(room, sender):
    sender.machine.stop(room.clock.now)
    sender.step()


def crowd(room, loss=0.2, **settings):
    return [room.add_receiver(lossy(loss), lossy(loss), start_s=1 + n / 37, **settings) for n in range(4)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("data", "how"),
    [(OLD, {}), (OLD[:-1], {}), (OLD, {"pipe": True, "serve": False, "receivers": 4})],
    ids=["same size and tag", "other size", "pipe"],
)
def test_all_say_so_and_nothing_is_taken_until_one_is_stopped(data, how, seed):
    room, key = Room(seed), KEY if seed else None
    old = room.add_sender(data, **{"serve": True, "tag": bytes(8), "key": key, **how})
    new = room.add_sender(NEW, receivers=4, tag=bytes(8), key=key, start_s=0.5)
    hosts = crowd(room, key=key)
    room.run(20)
    for host in (old, new, *hosts):
        assert [n.level for n in host.notices if TOLD in n.message].count("warning") == 1
    assert not any(host.output for host in hosts)
    stop(room, old) if seed else old.kill()
    assert room.run(60) and new.machine.result().status == 0
    assert all(host.output == NEW for host in hosts)


def test_a_pipe_that_was_held_back_waits_for_all_its_receivers():
    room = Room()
    old, new = room.add_sender(OLD, serve=True), room.add_sender(NEW, pipe=True)
    hosts = crowd(room)
    room.clock.at(30, old.kill)
    assert room.run(60) and new.machine.result().status == 0
    assert all(host.output == NEW for host in hosts)


def test_a_receivers_timeout_ends_a_conflict_with_its_cause():
    room = Room()
    for data in (OLD, NEW):
        room.add_sender(data, serve=True)
    hosts = crowd(room, timeout_s=3)
    room.run(10)
    assert all("different content" in host.machine.result().cause for host in hosts)


def test_nobody_takes_the_old_image_because_the_new_ones_wait_ran_out():
    room = Room()
    old, new = room.add_sender(OLD, serve=True), room.add_sender(NEW, wait_s=8, start_s=0.05)
    hosts = crowd(room)
    room.run(7)
    assert {host.machine.link.address for host in hosts} == {old.address, new.address}
    room.run(20)
    for host in (new, *hosts):
        assert not host.running and "different content" in host.machine.result().cause


def test_an_outage_does_not_end_a_conflict():
    room = Room()
    for data in (OLD, NEW):
        as_released(room, room.add_sender(data + data[:1] * (data is NEW), serve=True))
    hosts = crowd(room, loss=0)
    for number, host in enumerate(hosts):
        room.clock.at(3, partial(host.unplug, 4 + number / 30))
    room.run(20)
    assert all(host.said(TOLD) and not host.output for host in hosts)


@pytest.mark.parametrize("is_released", [False, True])
def test_the_same_content_is_no_conflict(is_released):
    room = Room()
    senders = [room.add_sender(NEW, serve=True, tag=bytes([n * (not is_released)] * 8)) for n in (1, 2)]
    if is_released:
        as_released(room, senders[0])
    hosts = crowd(room)
    room.run(20)
    assert all(host.committed and host.output == NEW for host in hosts)
    assert not any(n.level == "warning" for host in senders + hosts for n in host.notices)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("released", [1, 2])
def test_what_cannot_be_compared_is_chosen_alike_by_all(released, seed):
    room = Room(seed)
    senders = [room.add_sender(data, serve=True, tag=bytes([n] * 8)) for n, data in enumerate((OLD, NEW))]
    for sender in senders[:released]:
        as_released(room, sender)
    hosts = crowd(room, loss=0.1)
    room.run(30)
    assert all(host.said("too old to compare") and host.committed and host.output == NEW for host in hosts)


def test_receivers_that_were_ready_withdraw_from_a_released_sender():
    room = Room()
    as_released(room, room.add_sender(OLD[:-1], wait_s=6))
    hosts = crowd(room, loss=0)
    room.add_sender(NEW, receivers=4, start_s=3)
    room.run(20)
    assert not any(host.output for host in hosts)


def test_a_sender_in_the_middle_of_a_pass_is_told_and_goes_on():
    room = make_room(300_000, [LAN], rate_bps=5e5)
    late = room.add_sender(random_bytes(300_000, 9), start_s=1, wait_s=2)
    finish(room)
    assert room.senders[0].said("different content") and "different content" in late.machine.result().cause


@pytest.mark.parametrize("key", [None, KEY])
def test_a_recording_of_a_rival_that_is_played_without_end_blocks_nothing(key):
    earlier = Room(1)
    tape = record(earlier.add_sender(OLD, key=key).outward)
    earlier.add_sender(NEW, key=key)
    earlier.run(20)
    room = make_room(30_000, [LAN] * 2, seed=2, key=key, receiver={"key": key}, start_s=0.5)
    for number, datagram in enumerate(tape * 3):
        room.clock.at(number / 20, partial(room.multicast, Address("elsewhere", 1), [datagram]))
    finish(room, until_s=3)
    assert not any(host.said(TOLD) for host in room.senders + room.receivers)


def test_a_sender_that_has_listened_spares_a_new_receiver_the_wait():
    room = make_room(1000, [], receivers=1)
    host = room.add_receiver(start_s=0.999)
    room.run(0.999)
    while not host.machine.link:
        room.run(room.clock.now + 0.0001)
    assert host.machine._choice.is_made
