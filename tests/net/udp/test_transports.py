import asyncio
import select
import socket
import threading
import time
from contextlib import aclosing

import pytest

from idnc_net.net.udp.batched import HAS_RECVMMSG
from idnc_net.net.udp.choice import open_transport
from idnc_net.net.udp.transport import Handlers
from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.buffers import Landing, Train
from tests.e2e.harness import PATIENCE_S


def loopback_socket():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.setblocking(False)
    return sock


@pytest.mark.parametrize("kind", ["batched", "portable"])
async def test_a_datagram_that_cannot_be_sent_costs_only_itself(kind):
    errors, loop = [], asyncio.get_running_loop()
    transport = await open_transport(kind, loopback_socket(), 0, Handlers(None, lambda: None, errors.append))
    with loopback_socket() as peer:
        async with aclosing(transport), asyncio.timeout(PATIENCE_S):
            for datagram in (b"one", bytes(70_000), b"two"):
                transport.send([Train.of(datagram)], Address(*peer.getsockname()))
            assert [await loop.sock_recv(peer, 99) for _ in range(2)] == [b"one", b"two"]
    assert len(errors) == 1


async def test_a_flood_does_not_grow_the_portable_transports_queue():
    depths, sock = [], loopback_socket()
    handlers = Handlers(lambda *_: depths.append(transport._stream._recvq.qsize()), None, None)
    async with aclosing(transport := await open_transport("portable", sock, 0, handlers)):
        with loopback_socket() as source:
            for _ in range(500):
                for _ in range(20):
                    source.sendto(bytes(1000), sock.getsockname())
                await asyncio.sleep(0)
    assert len(depths) > 100 and max(depths) <= 1


@pytest.mark.skipif(not HAS_RECVMMSG, reason="needs the C extension")
@pytest.mark.parametrize(("rounds", "count", "is_lossless"), [(4, 3400, True), (1, 6000, False)])
async def test_a_small_socket_loses_nothing_that_fits_the_reservoir(rounds, count, is_lossless):
    """The loop is held up while they are sent. Several rounds take the reservoir past its memory's end."""
    got, sock = [], loopback_socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 100_000)

    def received(arrivals):
        got.extend(datagram for _, batch, _ in arrivals for datagram in batch.datagrams())
        return 0

    transport = await open_transport("batched", sock, 0, Handlers(received, None, None, lambda: None))
    async with aclosing(transport), asyncio.timeout(PATIENCE_S):
        assert transport.buffer_packets == 3400
        with loopback_socket() as source:
            for turn in range(rounds):
                sent, dropped = [(turn * count + n).to_bytes(4) * 368 for n in range(count)], 0
                for n, datagram in enumerate(sent):
                    source.sendto(datagram, sock.getsockname())
                    while n < 3400 and n % 32 == 0 and select.select([sock], [], [], 0)[0]:
                        time.sleep(0.0002)
                while len(got) + (dropped := dropped + transport.take_overflow()) < count:
                    await asyncio.sleep(0.005)
                assert got[:3400] == sent[:3400] and got == sorted(got) and (not dropped) == is_lossless
                got.clear()
    assert "idnc-drain" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("landing_bytes", [1440, 8000])
async def test_slots_for_standard_datagrams_show_a_longer_one_and_refuse_a_landing_for_it(landing_bytes):
    got, sock = [], loopback_socket()

    def received(arrivals):
        got.extend(datagram for _, batch, _ in arrivals for datagram in batch.datagrams())
        return 0

    landing = Landing(memoryview(bytearray(8 * landing_bytes)), landing_bytes, 0)
    transport = await open_transport(
        "batched", sock, 0, Handlers(received, None, None, lambda: landing, 1472)
    )
    async with aclosing(transport), asyncio.timeout(PATIENCE_S):
        with loopback_socket() as source:
            for turn in (1, 2):  # only a socket that has been busy asks for a landing
                for datagram in [b"s" * 1472] * 5 + [b"j" * 8972]:
                    source.sendto(datagram, sock.getsockname())
                while len(got) < 6 * turn:
                    await asyncio.sleep(0.005)
    assert got[6:11] == [b"s" * 1472] * 5 and len(got[11]) > 1472
