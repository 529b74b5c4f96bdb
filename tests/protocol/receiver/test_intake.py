from contextlib import nullcontext

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.receiver import intake, intake_twin
from idnc_net.protocol.receiver.elimination import take_in_and_eliminate
from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.buffers import single
from idnc_net.protocol.wire.limits import MAX_KEPT
from idnc_net.protocol.wire.messages import Coded, Malformed

PAYLOADS = [b"a", b"bb", b"cccc", b"ddddddd"]

pytestmark = pytest.mark.parametrize("kind", [intake.Intake, intake_twin.Intake], ids=["built", "twin"])


def new(kind, window=4096):
    return kind(Ring(window + 1, 8), 0, window, True, 0, Malformed)


def coded(serial, *indices):
    length = total = 0
    for index in indices:
        length, total = length ^ len(PAYLOADS[index]), total ^ int.from_bytes(PAYLOADS[index], "little")
    return Coded(serial, indices, length, total.to_bytes(len(PAYLOADS[max(indices)]), "little"))


@pytest.mark.parametrize(("eliminates", "delivered"), [(False, b""), (True, b"".join(PAYLOADS))])
def test_only_elimination_solves_xors_that_all_have_several_unknowns(kind, eliminates, delivered):
    taker = new(kind)
    for serial, indices in enumerate([(0, 1), (1, 2), (0, 1, 2, 3), (0, 1, 2)]):
        if eliminates:
            take_in_and_eliminate(taker.take_in, taker, coded(serial, *indices), 0)
        else:
            taker.take_in(coded(serial, *indices), 0)
    assert (taker.take(4) if taker.next else b"") == delivered


def test_one_packet_frees_a_chain_of_kept_xors(kind):
    taker = new(kind)
    for serial, indices in enumerate([(2, 3), (1, 2), (0, 1)]):
        taker.take_in(coded(serial, *indices), 0)
    taker.take_in((3, 0, 1, single(PAYLOADS[0])), 0)
    assert (taker.take(4), taker.kept) == (b"".join(PAYLOADS), [])


def test_repairs_count_the_gaps_filled_and_no_duplicates(kind):
    taker = new(kind)
    for serial, index in enumerate([0, 3, 1, 1]):
        taker.take_in((serial, index, 1, single(PAYLOADS[index])), 0)
    for serial in 4, 5:
        taker.take_in(coded(serial, 2, 3), 0)
    assert (taker.take(4), taker.repairs) == (b"".join(PAYLOADS), 2)


@given(runs=st.lists(st.tuples(st.integers(0, 200), st.integers(1, 20))))
def test_each_transmission_is_counted_once(kind, runs):
    taker, seen = new(kind), set()
    for serial, count in runs:
        with pytest.raises(Malformed) if seen >= set(range(serial, serial + count)) else nullcontext():
            taker.take_in((serial, serial, count, (bytes(count), 0, 1, 1)), 0)
        seen |= set(range(serial, serial + count))
    assert taker.received == len(seen)


def test_kept_xors_are_bounded(kind):
    taker = new(kind)
    for serial in range(1000):
        taker.take_in(Coded(serial, [2 * serial, 2 * serial + 1], 0, bytes(8)), 0)
    assert [xor.serial for xor in taker.kept] == list(range(1000 - MAX_KEPT, 1000))


def test_a_skip_never_goes_back(kind):
    taker = new(kind, window=4)
    taker.take_in((0, 0, 3, (b"abc", 0, 1, 1)), 0)
    taker.skip_to(1)
    assert (taker.delivered, taker.next, taker.limit) == (3, 3, 7)
