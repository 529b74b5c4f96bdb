"""When a transfer starts, and what becomes of receivers whose sender goes before it does."""

from functools import partial

import pytest

from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.results import Outcome
from tests.protocol.rooms import lossy, make_room, random_bytes

DATA = random_bytes(20_000, 7)


@pytest.mark.parametrize("pipe", [False, True])
@pytest.mark.parametrize("pause_s", [0.1, 40])
@pytest.mark.parametrize("is_killed", [False, True])
def test_a_receiver_that_has_written_nothing_takes_the_next_sender(is_killed, pause_s, pipe):
    room = make_room(1000, [lossy(0.1)] * 2, receivers=3, pipe=pipe, receiver={"is_file": not pipe})
    first = room.senders[0]
    room.clock.at(2, first.kill if is_killed else lambda: (first.machine.stop(2), first.step()))
    second = room.add_sender(DATA, pipe=pipe, receivers=2, wait_s=5, start_s=2 + pause_s)
    assert room.run(100) and second.machine.result().status == 0
    for host in room.receivers:
        assert host.output == DATA and host.said("waiting again") and not host.said("two senders")


def test_so_does_one_whose_pipe_had_begun_with_no_byte():
    room = make_room(1000, [LAN], pipe=True)
    first, room.senders[0].written = room.senders[0], 0
    room.run(2)
    assert room.receivers[0].machine.result().outcome is Outcome.RECEIVING
    first.machine.stop(2)
    room.add_sender(DATA, pipe=True, receivers=1, start_s=20)
    assert room.run(60) and room.receivers[0].output == DATA


def test_a_timeout_that_is_given_bounds_the_new_wait():
    room = make_room(1000, [LAN], receivers=2, receiver={"timeout_s": 3})
    room.clock.at(2, lambda: room.senders[0].machine.stop(2))
    assert room.run(6)
    assert "the sender was stopped; no transfer within 3 s" in room.receivers[0].machine.result().cause


@pytest.mark.parametrize(("settings", "by_s"), [({}, 17), ({"receivers": 2}, 2)])
def test_arrivals_that_trickle_in_cannot_put_off_the_start(settings, by_s):
    room = Room()
    sender = room.add_sender(DATA, **settings)
    for number in range(2 * by_s + 10):
        room.add_receiver(start_s=number / 2)
        mute = room.add_receiver(start_s=number / 2 + 0.2)  # it knocks, and never hears the answer
        mute.inward.filter = lambda datagram: datagram[3] == 3
        room.clock.at(number / 2 + 0.5, mute.kill)
    room.run(by_s)
    assert sender.machine.started


def test_it_can_be_told_to_start_with_those_present():
    room = make_room(1000, [LAN, LAN], receivers=3)
    room.run(5)
    assert not room.senders[0].machine.started
    room.clock.at(5, partial(room.senders[0].machine.start, 5))
    assert room.run(7)
    assert (
        room.senders[0].machine.result().verdict == "2 of 3 receivers verified the transfer; 1 never joined"
    )


def test_feedback_follows_a_sender_to_its_new_address():
    room = make_room(300_000, [lossy(0.1)], rate_bps=1e6, pipe=True)
    sender = room.senders[0]
    room.run(1)
    sender.address = sender.address._replace(host="moved")
    assert room.run(9) and room.receivers[0].output == sender.data
    assert room.receivers[0].machine.result().sender == "moved"
