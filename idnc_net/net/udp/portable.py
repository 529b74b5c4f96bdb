"""The portable transport: asyncio-dgram, a datagram a call."""

from __future__ import annotations

import asyncio
import socket
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from typing import Any

import asyncio_dgram

from idnc_net.net.udp.sockets import buffer_bytes
from idnc_net.net.udp.transport import Arrivals, Handlers, address_of, socket_address
from idnc_net.protocol.events import Address
from idnc_net.protocol.settings import packets_in
from idnc_net.protocol.wire.buffers import Batch, Train
from idnc_net.protocol.wire.limits import MAX_DATAGRAM

_BATCH = 128
_CONGESTED = 64  # datagrams waiting
_TURN = 16  # `send` does not yield by itself, so the loop is given a turn after so many


class PortableTransport:
    """asyncio-dgram's receive queue has no bound, but asyncio reads one datagram a turn of the loop and
    `_receive` empties the queue every turn, so a flood waits in the socket's own buffer. It never rests."""

    def __init__(
        self, stream: asyncio_dgram.aio.DatagramServer, sock: socket.socket, scope: int, handlers: Handlers
    ) -> None:
        self._stream, self._socket, self._scope, self._handlers = stream, sock, scope, handlers
        # Sends go past asyncio's buffer, which on early CPython 3.13 miscounts its bytes until it stalls for good.
        self._outlet = sock.dup()
        self.buffer_packets = packets_in(buffer_bytes(sock))
        self._waiting: deque[tuple[bytes, Address]] = deque()
        self._has_waiting = asyncio.Event()
        self._tasks = [asyncio.create_task(self._receive()), asyncio.create_task(self._transmit())]

    @classmethod
    async def open(cls, sock: socket.socket, scope: int, handlers: Handlers) -> PortableTransport:
        stream = await asyncio_dgram.from_socket(sock)
        assert isinstance(stream, asyncio_dgram.aio.DatagramServer)
        return cls(stream, sock, scope, handlers)

    @property
    def congested(self) -> bool:
        return len(self._waiting) >= _CONGESTED

    def take_overflow(self) -> int:
        return 0

    def send(self, trains: Iterable[Train], address: Address) -> None:
        self._waiting += [(datagram, address) for train in trains for datagram in train.datagrams()]
        self._has_waiting.set()

    async def aclose(self) -> None:
        try:
            await asyncio.sleep(0)  # a turn for the last datagrams, which are the goodbye
        finally:
            for task in self._tasks:
                task.cancel()
            self._stream.close()
            try:
                await asyncio.gather(*self._tasks, return_exceptions=True)
            finally:
                self._outlet.close()

    async def _receive(self) -> None:
        while True:
            try:
                datagram, source = await self._stream.recv()
            except OSError as error:
                self._handlers.failed(error)
            else:
                self._handlers.received(self._batch((datagram, source), time.monotonic()))

    def _batch(self, first: tuple[bytes, Any], now: float) -> Arrivals:
        """A turn of the loop for each datagram would cost more than all the rest, so what else waits is taken too."""
        received = [first]
        with suppress(OSError):
            while len(received) < _BATCH:
                received.append(self._socket.recvfrom(MAX_DATAGRAM + 1))
        return [
            (address_of(source), Batch.of([datagram[: MAX_DATAGRAM + 1] for datagram, _ in group]), now)
            for source, group in groupby(received, itemgetter(1))
        ]

    async def _transmit(self) -> None:
        loop = asyncio.get_running_loop()
        while await self._has_waiting.wait():
            was_congested = self.congested
            for _ in range(min(_TURN, len(self._waiting))):
                datagram, address = self._waiting.popleft()
                try:
                    await loop.sock_sendto(self._outlet, datagram, socket_address(address, self._scope))
                except OSError as error:
                    self._handlers.failed(error)
            if not self._waiting:
                self._has_waiting.clear()
            if was_congested and not self.congested:
                self._handlers.writable()
            await asyncio.sleep(0)
