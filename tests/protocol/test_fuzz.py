"""Seeded fuzzing of the parser and both state machines. IDNC_FUZZ_ROUNDS makes a longer run of it.

The mutations mend the CRC, so that they reach the code behind it.
"""

import os
import tracemalloc
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.lab.virtual.room import LAN
from idnc_net.policies import load_policy
from idnc_net.protocol.events import Address
from idnc_net.protocol.receiver.machine import Receiver
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.settings import ReceiverSettings
from idnc_net.protocol.wire import limits
from idnc_net.protocol.wire.buffers import Batch
from idnc_net.protocol.wire.codec import Codec, crc32, read_header
from idnc_net.protocol.wire.messages import Announce, Malformed, Phase, Report, Status
from idnc_net.protocol.wire.missing import pack_missing, unpack_missing
from tests.protocol.rooms import finish, lossy, make_room, record

ROUNDS = int(os.environ.get("IDNC_FUZZ_ROUNDS", 60))


def mutate(datagram, random):
    body = bytearray(datagram[:-4])
    for _ in range(random.randint(1, 3)):
        at, width = random.randrange(3, max(4, min(len(body), 130))), random.choice([1, 1, 2, 4, 8])
        match random.randrange(6):
            case 0:
                del body[at:]
            case 1:
                body += random.randbytes(random.choice([1, 30, 1500, 9000]))
            case 2:
                body[at : at + width] = random.choice([b"\0", b"\xff", b"\x7f"]) * width
            case 3:
                body[at : at + width] = random.randbytes(width)
            case _ if at < len(body):
                body[at] = (body[at] + random.choice([1, -1, 2, 64])) % 256
    return bytes(body + crc32(body).to_bytes(4, "little"))


def test_the_parser_only_ever_says_malformed():
    room = make_room(30_000, [lossy(0.3)] * 3, policy=load_policy("mwvs-plus"))
    sent, answered = record(room.senders[0].outward), record(room.receivers[0].outward)
    finish(room)
    random, reasons = Random(0), set()
    for _ in range(300 * ROUNDS):
        datagram = mutate(random.choice(random.choice([sent, answered])), random)
        try:
            header = read_header(datagram)
            Codec(header.transfer).unpack(header, datagram)
        except Malformed as error:
            reasons.add(error.reason)
    assert reasons == {"not idnc", "too long", "truncated", "out of range", "unknown kind", "keyed"}


@pytest.mark.parametrize("victim", ["sender", "receiver"])
def test_forged_datagrams_crash_nothing_and_fake_no_data(victim):
    for seed in range(ROUNDS):
        random = Random(seed)
        policy = load_policy(random.choice(["mwvs", "mwvs-plus"]))
        room = make_room(
            40_000, [lossy(0.2)] * 2, seed=seed, pipe=seed % 3 == 0, policy=policy, wait_s=2, timeout_s=1
        )
        sender, host, share = room.senders[0], room.receivers[0], random.choice([0.05, 0.5])

        def forge(datagram, random=random, room=room, sender=sender, host=host, share=share):
            if random.random() < share:
                if victim == "sender":
                    sender.machine.handle(mutate(datagram, random), Address("host1", 0), room.clock.now)
                elif host.running:
                    host.machine.handle(Batch.of([mutate(datagram, random)]), sender.address, room.clock.now)
            return True

        (host.outward if victim == "sender" else host.inward).filter = forge
        room.run(4)
        sender.machine.result()
        for receiver in room.receivers:
            own = receiver.machine.result()
            assert own.status or own.live or receiver.output == sender.data, seed


@given(st.sets(st.integers(0, 3000)) | st.sets(st.integers(0, 40)))
def test_missing_packets_survive_packing(members):
    missing = sum(1 << member for member in members)
    distances, packed = pack_missing(missing)
    assert unpack_missing(distances, packed) == missing
    assert len(packed) <= (missing.bit_length() + 7) // 8


def test_a_reports_counts_wrap():
    history = History(0)
    row = Row(0, 0, 0, 100, 0)
    row.received = row.offered = (1 << 32) - 5
    history.record(0, 0, 20, 20_000, 1e6)
    row.update(Report(1, 0, 100, 0, 0, serial=20, received=10), history, 20, 0)
    assert (row.received, row.erasure) == ((1 << 32) + 10, pytest.approx(5 / 21))


def test_receivers_past_the_limit_are_refused():
    room = make_room(1, [LAN], receivers=2)
    room.run(0.5)
    sender, codec = room.senders[0].machine, room.receivers[0].machine.link.codec
    for receiver in range(1, limits.MAX_RECEIVERS + 100):
        sender.handle(codec.pack(Status(0, Phase.KNOCKING, bytes(8), "x"), 1, receiver), Address("x", 0), 0.5)
    assert sender.result().dropped["too many receivers"] == 100


def test_a_flood_of_transfers_takes_no_memory():
    receiver = Receiver(ReceiverSettings("host"), 1, 0)
    announce = Announce("a" * 255, "b" * 255, 1 << 60, bytes(8), 1472, 500)
    tracemalloc.start()
    for transfer in range(2000):
        receiver.handle(Batch.of([Codec(transfer).pack(announce, 1)]), Address(f"h{transfer}", 1), 0)
        assert len(receiver.poll(0)) <= 1
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 300_000
