"""The transports on kernels and interpreters other than the one at hand, played by sockets that act as theirs do."""

import asyncio
import errno
import select
import socket
import time
from contextlib import aclosing
from itertools import count

import pytest

from idnc_net.net.udp import batched
from idnc_net.net.udp.choice import open_transport
from idnc_net.net.udp.transport import Handlers
from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.buffers import Train
from tests.e2e.harness import PATIENCE_S


def bound(kind=socket.socket):
    sock = kind(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.setblocking(False)
    return sock


class OfLinux417(socket.socket):
    """It knows no UDP_SEGMENT, and passes over a control message of that level without a word."""

    def getsockopt(self, level, *rest):
        if level == socket.IPPROTO_UDP:
            raise OSError(errno.ENOPROTOOPT, "Protocol not available")
        return super().getsockopt(level, *rest)

    def sendmsg(self, buffers, control, *rest):
        return super().sendmsg(buffers, [], *rest)


async def test_a_train_leaves_as_datagrams_where_the_kernel_ignores_udp_segment():
    loop = asyncio.get_running_loop()
    transport = await open_transport("batched", bound(OfLinux417), 0, Handlers(None, None, pytest.fail))
    with bound() as peer:
        async with aclosing(transport), asyncio.timeout(PATIENCE_S):
            transport.send([Train(b"onetwosix", 3)], Address(*peer.getsockname()))
            for datagram in (b"one", b"two", b"six"):
                assert await loop.sock_recv(peer, 99) == datagram


async def test_the_portable_transport_outlasts_thousands_of_sends_that_had_to_wait():
    """Early CPython 3.13 miscounts each that passes through asyncio's own buffer."""
    tries, sent, done, total = count(), [], asyncio.Event(), 10_000

    class OftenFull(socket.socket):
        def sendto(self, datagram, *_):
            if next(tries) % 100 < 3:
                raise BlockingIOError
            sent.append(bytes(datagram[:2]))
            if len(sent) == total:
                done.set()
            return len(datagram)

    transport = await open_transport(
        "portable", bound(OftenFull), 0, Handlers(None, lambda: None, pytest.fail)
    )
    numbers = [number.to_bytes(2) for number in range(total)]
    async with aclosing(transport), asyncio.timeout(PATIENCE_S):
        transport.send([Train.of(number.ljust(1400)) for number in numbers], Address("127.0.0.1", 9))
        await done.wait()
    assert sent == numbers


@pytest.mark.parametrize("is_compiled", [False, True])
async def test_the_kernels_time_stamp_is_understood(is_compiled):
    """Its fields are longs, also on a 32-bit system whose `timespec` has grown."""
    if is_compiled and not batched.HAS_RECVMMSG:
        pytest.skip("needs the C extension")
    with bound() as source:
        transport = batched.BatchedTransport(sock := bound(), 0, Handlers(None, None, None))
        async with aclosing(transport):
            before = time.monotonic()
            source.sendto(b"stamp me", sock.getsockname())
            assert select.select([sock], [], [], PATIENCE_S)[0]
            arrived = time.monotonic()
            select.select([], [], [], 0.02)
            arrivals, _ = (transport._receive if is_compiled else transport._receive_each)(
                batched._NO_LANDING
            )
    assert before - 1e-3 <= arrivals[0][-1] <= arrived + 0.01
