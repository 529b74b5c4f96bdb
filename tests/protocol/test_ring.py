from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.limits import MAX_WINDOW
from idnc_net.protocol.wire.messages import Announce, Order, Verdict


@given(st.integers(0, 40), st.lists(st.tuples(st.integers(1, 5), st.sampled_from([1, 3, 4, 4])), min_size=1))
def test_the_latest_packets_read_back_in_every_way(first, runs):
    ring, packets = Ring(8, 4), []
    for count, size in runs:
        new = [bytes([(len(packets) + n) % 256]) * size for n in range(count)]
        ring.store(first + len(packets), count, (b"?" + b"-".join(new), 1, size + 1, size))
        packets += new
    held, low = packets[-8:], first + max(0, len(packets) - 8)
    assert [ring.packet(low + n) for n in range(len(held))] == held
    assert b"".join(piece for _, piece in ring.pieces(low, len(held))) == b"".join(held)
    count, (buffer, at, stride, size) = ring.alike(low, len(held))
    assert [buffer[at + n * stride :][:size] for n in range(count)] == held[:count]


def test_bytes_that_the_sink_has_borrowed_are_never_overwritten():
    reception = Reception(
        Order(1, 1, Verdict.GO, payload_bytes=2), Announce("", "", None, b"", 548, 20), Output(), 100, 0
    )
    reception.take_in((0, 0, 10, (b"a" * 20, 0, 2, 2)), 0)
    borrowed = reception.read(1)
    reception.release(len(borrowed), is_full=False)
    for index in range(10, 2 * MAX_WINDOW, 100):
        reception.take_in((index, index, 100, (b"b" * 200, 0, 2, 2)), 0)
        landing = reception.intake.ring.stretch(reception.intake.head, 1024)
        landing[:] = b"c" * len(landing)
    assert (borrowed, reception.intake.next) == (b"a" * 20, MAX_WINDOW)
    reception.release(0, is_full=False)
    assert reception.intake.limit == MAX_WINDOW + 10
