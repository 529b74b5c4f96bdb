"""Which datagrams leave in one system call."""

from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.rate.pacer import Pacer
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.wire.buffers import GROUP, TRAIN_BYTES, TRAIN_DATAGRAMS, Address, single
from idnc_net.protocol.wire.codec import Codec
from idnc_net.protocol.wire.messages import Probe

CODEC, DIRECT = Codec(1), (Address("10.0.0.2", 1),)


def new_outbox():
    return Outbox(CODEC, Pacer(1e9, 0), 42)


def test_a_packet_its_copy_and_a_probe_leave_as_one_train():
    outbox = new_outbox()
    outbox.add_runs([(serial, 0, 1, single(bytes(1316))) for serial in (0, 1)])
    outbox.add_control(Probe(2, 1, 0, True))
    (train,) = outbox.take()
    assert [len(datagram) for datagram in train.datagrams()] == [1348, 1348, 50]


@given(
    st.lists(
        st.tuples(st.integers(1, 70), st.sampled_from([1, 20, 1375, 8900]), st.sampled_from([GROUP, DIRECT]))
    )
)
def test_joining_changes_no_datagram_and_makes_no_train_that_the_kernel_refuses(runs):
    outbox, expected = new_outbox(), []
    for number, (count, size, audience) in enumerate(runs):
        run = 100 * number, number, count, (bytes(count * size), 0, size, size)
        outbox.add_runs([run], audience)
        expected += [(each, audience) for train in CODEC.pack_run(run) for each in train.datagrams()]
    trains = list(outbox.take())
    assert [(each, train.audience) for train in trains for each in train.datagrams()] == expected
    assert all(
        len(train.data) <= TRAIN_BYTES and len(train.datagrams()) <= TRAIN_DATAGRAMS for train in trains
    )
