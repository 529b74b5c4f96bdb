"""Only what someone lacks crosses, and a latecomer takes what passes."""

from contextlib import suppress
from dataclasses import replace
from random import Random

import pytest

from idnc_net.errors import IdncError
from idnc_net.lab.virtual.memory import MemoryShelf
from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.blocks.assembler import Assembler
from idnc_net.protocol.blocks.composer import Composer, Plan
from idnc_net.protocol.blocks.layout import Layout, block_bytes_for
from idnc_net.protocol.blocks.original import BytesFiles, Original
from idnc_net.protocol.blocks.records import Unwrapper
from idnc_net.protocol.blocks.wants import Wants, most_packed_bytes, unpack_wants
from idnc_net.protocol.wire.messages import Announce, Blocks
from tests.protocol.rooms import PACKET, finish, lossy, make_room, random_bytes

SIZE, BLOCK = 1000 * PACKET, 1 << 14


def holding(room, *changes):
    """Each receiver has the source, but for the bytes at its own offsets."""
    for host, offsets in zip(room.receivers, changes, strict=True):
        host.output += room.senders[0].data
        for offset in offsets:
            host.output[offset] ^= 1


def test_each_changed_block_crosses_once_for_all():
    room = make_room(SIZE, [lossy(0.1)] * 3, lossy(0.1))
    holding(room, [], [5, 5 * BLOCK], [5 * BLOCK + 9, SIZE - 1])
    result = finish(room)
    assert result.passes == 2 and result.packets * PACKET < 3.5 * BLOCK
    assert sorted(SIZE - r.resumed_bytes for r in result.receivers) == [0, BLOCK + SIZE % BLOCK, 2 * BLOCK]


def test_wants_that_fill_many_datagrams_arrive_through_loss():
    room = make_room(640_000, [lossy(0.2, mtu=576)], lossy(0.3), blocks=Blocks(64, 640_000))
    holding(room, changed := Random(1).sample(range(0, 640_000, 64), 3000))
    assert finish(room).receivers[0].resumed_bytes == 640_000 - 64 * len(changed)


@pytest.mark.parametrize("is_file", [True, False], ids=["file", "pipe"])
def test_zeros_do_not_cross(is_file):
    room = Room()
    room.add_sender(bytes(SIZE) + b"middle" + bytes(SIZE), receivers=1)
    room.add_receiver(lossy(0.1), is_file=is_file)
    assert finish(room).packets * PACKET < 1.3 * BLOCK


def test_a_fresh_room_gets_data_before_the_source_is_hashed():
    original = Original(Layout([10 * SIZE], BLOCK), BytesFiles(random_bytes(10 * SIZE)))
    composer = Composer(original, Plan(Wants.all_from(0, original.layout.count), uses_blake3=False))
    assert composer.read_into(memoryview(bytearray(2 * BLOCK))) == 2 * BLOCK >= original.read_bytes


@pytest.mark.parametrize("has_old_peer", [False, True])
def test_a_latecomer_takes_what_passes_and_then_the_rest(has_old_peer):
    room = make_room(3 * SIZE, [lossy(0.02)], rate_bps=10e6, receiver={"reads_records": not has_old_peer})
    late = room.add_receiver(lossy(0.02), start_s=1.9)
    result = finish(room)
    assert late.ended_at - 1.9 < 1.1 * room.receivers[0].ended_at
    assert result.passes == 2 and result.packets < 1.6 * 3000


def test_a_latecomer_leaves_the_next_pass_once_it_has_everything():
    room = make_room(3 * SIZE, [LAN], rate_bps=10e6)
    early, late = room.add_receiver(start_s=0.8), room.add_receiver(start_s=2.8)
    assert finish(room).passes == 2
    assert late.ended_at - early.ended_at == pytest.approx(2, abs=0.3)


def test_a_pipe_that_comes_late_stays_in_order():
    room = make_room(SIZE, [LAN], rate_bps=10e6)
    late = room.add_receiver(lossy(0.1), start_s=0.6, is_file=False)
    prefixes = []
    late.on_output = lambda: prefixes.append(room.senders[0].data.startswith(late.output))
    finish(room)
    assert prefixes and all(prefixes)


def test_a_restarted_sender_with_other_content_under_the_same_tag():
    room = make_room(SIZE, [LAN], rate_bps=5e6)
    sender = room.senders[0]
    room.run(1.5)
    sender.kill()
    sender.data = b"new" + sender.data[3:]
    room.start(sender, 3)
    assert finish(room).packets < 500
    assert room.receivers[0].said("comparing it block by block")


@pytest.mark.parametrize(
    ("kin_share", "carried"), [(0, ["hashes", "data"]), (0.1, ["hashes", "data", "data"])]
)
def test_a_disk_is_compared_as_a_whole_only_if_a_sample_is_akin(kin_share, carried):
    size, compared = 4096 * 128, []

    class Disk(MemoryShelf):
        is_in_place = True

        def read(self, place, is_old):
            compared.append(place)
            return super().read(place, is_old)

    room = make_room(size, [LAN], blocks=Blocks(128, size))
    host, kin = room.receivers[0], round(size * kin_share)
    host.output += room.senders[0].data[:kin] + random_bytes(size - kin, seed=1)
    host.new_shelf = lambda announce: Disk(host.output, announce)
    finish(room)
    assert [n.fields["carries"] for n in room.senders[0].notices if "carries" in n.fields] == carried
    assert len(compared) == 4096 if kin_share else len(compared) < 150


def test_receivers_with_different_hashes_take_turns(monkeypatch):
    from idnc_net.protocol.receiver import stock

    room, uses_blake3 = make_room(100_000, [LAN, LAN]), iter([True, False])
    real = stock.BlockOutput.__init__
    monkeypatch.setattr(
        stock.BlockOutput,
        "__init__",
        lambda self, announce, shelf: real(self, replace(announce, offers_blake3=next(uses_blake3)), shelf),
    )
    assert finish(room).passes == 2


@pytest.mark.parametrize(
    ("size", "expected"), [(0, 14), (1 << 27, 16), (1 << 30, 17), (1 << 40, 22), (1 << 60, 26)]
)
def test_blocks_grow_with_the_source(size, expected):
    assert block_bytes_for(size) == 1 << expected


def test_the_worst_wants_fit_their_limit_and_longer_ones_are_refused():
    for count in (0, 1, 100, 100_000):
        packed = (wants := Wants(bytes(Random(count).choices([0, 1, 2], k=count)), seal=True)).pack()
        assert len(packed) <= most_packed_bytes(count) and unpack_wants(packed, count) == wants
    assert unpack_wants(packed, count - 1) is unpack_wants(packed[:-1], count) is unpack_wants(b"", 5) is None


def test_no_stream_of_records_crashes_a_receiver_or_verifies_wrongly():
    random, data = Random(2), random_bytes(700) + bytes(256) + random_bytes(44)
    plan = Plan(Wants.all_from(0, 8), uses_blake3=False)
    room = memoryview(bytearray(2000))
    stream = bytes(room[: Composer(Original(Layout([1000], 128), BytesFiles(data)), plan).read_into(room)])
    announce, verified = Announce("", "", 1000, bytes(8), 1472, 500), 0
    for _ in range(3000):
        changed, draft = bytearray(stream), bytearray()
        for _ in range(random.randint(0, 3)):
            at = random.choice(
                [random.randrange(len(changed)), 137 * random.randrange(6) + random.randrange(9)]
            )
            changed[at] = random.choice([0, 1, 2, 3, 4, 5, 255])
        assembler = Assembler(Blocks(128, 1000), 1000, MemoryShelf(draft, announce), uses_blake3=False)
        unwrapper, cut = Unwrapper(0, 1000, 128), random.randrange(len(changed))
        with suppress(IdncError):
            for chunk in (changed[:cut], changed[cut:]):
                assembler.feed(memoryview(chunk))
            if assembler.take_stock(plan.seal).seal:
                verified += 1
                assert draft == data
        assert len(draft) <= 1000
        with suppress(IdncError):
            assert sum(map(len, unwrapper.unwrap(memoryview(changed)))) < 10_000
    assert 500 < verified < 2500
