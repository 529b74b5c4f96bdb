"""Endings, dead and slow receivers, latecomers and restarts."""

from dataclasses import replace
from hashlib import sha256

import pytest

from idnc_net.coding.policy import Policy
from idnc_net.errors import IdncError
from idnc_net.lab.virtual.room import LAN
from idnc_net.lab.virtual.soak import Schedule, soak
from idnc_net.protocol.blocks.composer import Composer
from idnc_net.protocol.results import Outcome
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.frames import combine
from idnc_net.protocol.wire.limits import MAX_WINDOW
from idnc_net.protocol.wire.messages import Phase
from tests.protocol.rooms import PACKET, drop, finish, lossy, make_room

SIZE = 1000 * PACKET
BLOCK = 1 << 14
RATE = 5e6  # so that a transfer of SIZE runs for some 2.5 s


def slow_room(count=2, **settings):
    return make_room(SIZE, [lossy(0.05)] * count, rate_bps=RATE, **settings)


def ended(room):
    """The sender's result, and the outcome and cause that it gives each receiver."""
    assert room.run(200)
    result = room.senders[0].machine.result()
    return result, {receiver.name: (receiver.outcome, receiver.cause) for receiver in result.receivers}


def own(host):
    return host.machine.result()


@pytest.mark.parametrize("first_seed", range(0, 300, 50))
def test_random_fault_schedules(first_seed):
    assert {seed: failure for seed in range(first_seed, first_seed + 50) if (failure := soak(seed))} == {}


def test_the_soak_notices_a_wrong_byte(monkeypatch):
    def careless(slots, indices, start):
        length, payload = combine(slots, indices, start)
        return length, payload[::-1]

    monkeypatch.setattr("idnc_net.protocol.ring.combine", careless)
    assert any("wrong byte" in violation for seed in range(40) for violation in Schedule(seed).run())


@pytest.mark.parametrize(
    ("direction", "wanted"),
    [
        ("inward", lambda header, _: header.kind == Kind.DATA and header.subject == 9),
        ("inward", lambda header, _: header.kind == Kind.PROBE),
        ("inward", lambda header, _: header.kind == Kind.ORDERS),
        ("inward", lambda header, _: header.kind == Kind.BYE),
        ("outward", lambda header, datagram: header.kind == Kind.STATUS and datagram[32] == Phase.VERIFIED),
    ],
    ids=["last packet", "end marker", "orders", "goodbye", "confirmation"],
)
def test_losing_the_last_words_only_costs_time(direction, wanted):
    room = make_room(10 * PACKET, [LAN, LAN])
    lost = drop(getattr(room.receivers[0], direction), wanted, times=8)
    finish(room)
    assert len(lost) == 8


def test_a_dead_receiver_is_dropped_and_the_rest_finish():
    room = slow_room(timeout_s=3)
    room.clock.at(1, room.receivers[0].kill)
    result, outcomes = ended(room)
    assert outcomes == {"host1": (Outcome.LOST, "silent for 3 s"), "host2": (Outcome.VERIFIED, "")}
    assert (result.status, own(room.receivers[1]).status) == (3, 0)


def test_a_sender_that_dies_mid_pipe_fails_its_receivers():
    room = slow_room(pipe=True)
    room.clock.at(1, room.senders[0].kill)
    assert room.run(12)
    assert all(own(host).status == 1 and "silent for 10 s" in own(host).cause for host in room.receivers)


def test_an_idle_pipe_is_not_silence():
    room = make_room(100, [lossy(0.3)], lossy(0.3), pipe=True, timeout_s=2, receiver={"timeout_s": 3})
    room.senders[0].written = 50
    room.clock.at(60, lambda: room.senders[0].write(50))
    finish(room)


@pytest.mark.parametrize("is_file", [True, False])
def test_wrong_data_is_never_a_success(is_file, monkeypatch):
    def flip(composer, room):
        count = read_into(composer, room)
        room[count // 2] ^= count > 10_000
        return count

    read_into = Composer.read_into
    monkeypatch.setattr(Composer, "read_into", flip)
    room = make_room(100_000, [LAN], receiver={"is_file": is_file})
    assert ended(room)[0].status == 1
    assert "hash differs" in own(room.receivers[0]).cause and not room.receivers[0].committed
    assert not (is_file and room.receivers[0].output)


def test_a_failure_reaches_the_other_side_with_its_cause():
    room = slow_room()
    room.clock.at(1, lambda: room.receivers[0].machine.fail("disk full\x1b[2J", 1))
    room.clock.at(2, lambda: room.senders[0].machine.fail("file changed", 2))
    _, outcomes = ended(room)
    assert outcomes["host1"] == (Outcome.FAILED, "disk full\\x1b[2J")
    assert own(room.receivers[1]).cause == "the sender failed: file changed"


def test_a_dead_receiver_does_not_hold_up_the_others_repairs():
    room = make_room(3 * SIZE, [lossy(0.1)] * 3, rate_bps=RATE)
    room.clock.at(0.5, room.receivers[0].kill)
    room.run(2.8)
    assert len(room.receivers[1].output) > 300 * PACKET


@pytest.mark.parametrize("count", [1, 2])
def test_a_stalled_sink_holds_the_sender_back_and_is_named(count):
    room = make_room(20_000 * 451, [LAN] * count, datagram_bytes=548, pipe=True)
    room.receivers[0].sink_busy_until = 40
    room.run(39)
    result = room.senders[0].machine.result()
    assert (result.packets, result.limiter) == (MAX_WINDOW, "host1")
    assert room.senders[0].said("its output is slow")
    finish(room)


def test_a_long_wait_is_explained():
    room = make_room(1000, [LAN], receivers=2)
    room.add_receiver(start_s=15).sink_busy_until = 40
    finish(room)
    assert room.senders[0].said("still waiting for receivers")
    assert room.receivers[0].said("waiting for the sender")
    assert room.senders[0].said("check and store their copies {'receivers': ['host2']}")


@pytest.mark.parametrize("whose", ["senders", "receivers"])
def test_a_link_that_is_down_for_seconds_is_survived(whose):
    room = slow_room(pipe=True)
    room.clock.at(1, lambda: getattr(room, whose)[0].unplug(6))
    finish(room)


@pytest.mark.parametrize("pipe", [False, True])
def test_min_rate_sets_a_slow_receiver_aside(pipe):
    room = make_room(3 * SIZE, [LAN, replace(LAN, rate_bps=2e6), LAN], min_rate_bps=10e6, pipe=pipe)
    result, outcomes = ended(room)
    assert room.senders[0].said("its link is the slowest")
    assert room.receivers[0].ended_at < 7
    if pipe:
        assert (result.status, outcomes["host2"][0]) == (3, Outcome.FAILED)
        assert "--min-rate" in own(room.receivers[1]).cause
    else:
        assert finish(room).passes == 2


def test_a_bottleneck_that_all_share_is_nobodys_fault():
    room = make_room(SIZE, [lossy(0.05)] * 3, link=replace(LAN, rate_bps=2e6), min_rate_bps=10e6)
    assert finish(room).passes == 1
    assert not room.senders[0].said("limits the rate")


def test_latecomers_share_one_further_pass():
    room = slow_room()
    room.add_receiver(lossy(0.1), start_s=1)
    room.add_receiver(lossy(0.1), start_s=1.5, is_file=False)
    result = finish(room)
    assert (result.passes, len(result.receivers)) == (2, 4)
    assert room.receivers[0].ended_at < 3


@pytest.mark.parametrize("damaged", [False, True])
def test_a_restarted_receiver_fetches_what_it_lacks_and_counts_once(damaged):
    room = slow_room()
    host = room.receivers[0]
    room.run(1.8)
    host.kill()
    del host.output[-100:]
    kept = len(host.output)
    host.output[10] ^= damaged
    room.start(host, 2)
    result = finish(room)
    assert len(result.receivers) == 2
    assert own(host).resumed_bytes == kept - damaged * BLOCK
    assert result.packets * PACKET < 2 * SIZE - kept + (2 + damaged) * BLOCK


def test_the_last_receiver_can_be_stopped_and_resumed():
    room = slow_room(1)
    room.clock.at(1, lambda: room.receivers[0].machine.stop(1))
    room.start(room.receivers[0], 6)
    assert len(finish(room).receivers) == 1
    assert own(room.receivers[0]).resumed_bytes > 0


def test_a_policy_that_serves_nobody_is_stopped():
    room = make_room(SIZE, [lossy(0.3)], keep=False, policy=Policy("futile", lambda s: range(s.sent)))
    with pytest.raises(IdncError, match="that no receiver can decode"):
        room.run(60)


def test_receivers_resume_from_different_offsets_in_one_pass():
    room = make_room(SIZE, [lossy(0.2)] * 4)
    for host, held in zip(room.receivers, [7, SIZE // 3, SIZE - 1, SIZE], strict=True):
        host.output += room.senders[0].data[:held]
    assert finish(room).passes == 1


def test_a_latecomer_does_not_stand_in_for_another_hosts_dead_receiver():
    room = slow_room()
    room.clock.at(1, room.receivers[0].kill)
    room.add_receiver(start_s=2)
    assert ended(room)[0].status == 3


@pytest.mark.parametrize("is_file", [True, False])
def test_a_restarted_sender_finds_its_receivers(is_file):
    room = slow_room(receiver={"is_file": is_file})
    room.clock.at(1.5, room.senders[0].kill)
    room.start(room.senders[0], 4)
    assert finish(room).packets < 700


def test_a_pipe_refuses_a_latecomer_unless_it_is_live():
    room = slow_room(1, pipe=True)
    room.senders[0].written = SIZE // 2
    late, live = room.add_receiver(start_s=2), room.add_receiver(lossy(0.2), start_s=2, live=True)
    room.clock.at(4, lambda: room.senders[0].write(SIZE // 2))
    result, outcomes = ended(room)
    assert (result.status, outcomes["host2"][0]) == (0, Outcome.REFUSED)
    assert "--live" in own(late).cause and not late.output
    assert own(live).status == 0 and live.output == room.senders[0].data[SIZE // 2 :]
    assert own(live).sha256 == sha256(live.output).hexdigest()


def test_a_live_latecomer_with_a_smaller_mtu_shrinks_the_packets_to_come():
    room = slow_room(1, pipe=True)
    room.senders[0].written = SIZE // 2
    live = room.add_receiver(lossy(0.1, mtu=576), start_s=2, live=True)
    room.clock.at(5, lambda: room.senders[0].write(SIZE // 2))
    assert ended(room)[0].status == own(live).status == 0
    assert (
        room.receivers[0].output == room.senders[0].data and live.output == room.senders[0].data[SIZE // 2 :]
    )


def test_wait_starts_with_those_present():
    room = make_room(1000, [LAN, LAN], receivers=3, wait_s=2)
    result, _ = ended(room)
    assert (result.status, result.verdict) == (3, "2 of 3 receivers verified the transfer; 1 never joined")
    assert room.senders[0].said("'receivers': ['host")


def test_without_a_count_it_starts_when_nobody_new_comes():
    room = make_room(1000, [LAN], receivers=None, pipe=True)
    room.add_receiver(start_s=1.5)
    room.add_receiver(start_s=3)
    assert len(finish(room).receivers) == 3


def test_a_smaller_mtu_shrinks_the_packets():
    room = make_room(SIZE, [lossy(0.2), lossy(0.2, mtu=1280)])
    assert {r.name: r.datagram_bytes for r in finish(room).receivers} == {"host1": 1472, "host2": 1232}


def test_an_mtu_that_shrinks_midway_costs_a_further_pass():
    room = slow_room()
    room.clock.at(1, lambda: room.receivers[0].inward.impair(lossy(0.05, mtu=1000)))
    assert finish(room).passes == 2


@pytest.mark.parametrize(
    ("inward", "outward", "words"),
    [
        (lossy(1), LAN, "multicast does not arrive"),
        (LAN, lossy(1), "feedback does not return"),
        (replace(LAN, mtu=400), LAN, "large ones vanish"),
    ],
)
def test_each_broken_path_is_named(inward, outward, words):
    room = make_room(SIZE, [inward], outward, wait_s=8, receiver={"timeout_s": 5})
    assert ended(room)[0].status == 1
    assert words in own(room.receivers[0]).cause


@pytest.mark.parametrize("seed", range(5))
def test_a_dropped_receiver_that_returns_gets_a_further_pass(seed):
    room = make_room(3 * SIZE, [LAN, LAN], seed=seed, rate_bps=RATE, timeout_s=1)
    room.clock.at(1, lambda: room.receivers[0].unplug(3 + seed / 10))
    assert finish(room).passes == 2


def test_a_receiver_whose_feedback_is_cut_is_told():
    room = slow_room(timeout_s=2)
    room.clock.at(1, lambda: room.receivers[0].outward.impair(lossy(1)))
    ended(room)
    assert "feedback stopped arriving" in own(room.receivers[0]).cause
