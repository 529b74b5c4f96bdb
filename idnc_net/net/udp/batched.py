"""Linux's transport: many datagrams a system call, by `UDP_SEGMENT` out and `recvmmsg` in."""

from __future__ import annotations

import asyncio
import errno
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from struct import Struct
from typing import Any

from idnc_net.net.udp.sockets import buffer_bytes
from idnc_net.net.udp.transport import Arrivals, Handlers, address_of, socket_address
from idnc_net.protocol.events import Address
from idnc_net.protocol.settings import AMPLE_BUFFER_PACKETS, packets_in
from idnc_net.protocol.wire.buffers import Batch, Landing, Train, new_memory
from idnc_net.protocol.wire.frames_twin import BARE_BYTES

try:
    from idnc_net.net.udp import _mmsg, reservoir

    HAS_RECVMMSG = True
except ImportError:
    HAS_RECVMMSG = False

_UDP_SEGMENT, _SO_TIMESTAMPNS = 103, 35
_SEGMENT_SIZE, _STAMP = Struct("H"), Struct("ll")
_BATCH, _BUSY = 1024, 4
_CACHE_LINE = 64
_NOTHING = memoryview(bytearray())
_NO_LANDING = Landing(_NOTHING, 0, 0)


_destination = lru_cache(2048)(socket_address)


@lru_cache(2048)
def _address(source: bytes | tuple[str, int]) -> Address:
    """From a `struct sockaddr`, or from what the socket module makes of one."""
    if isinstance(source, tuple):
        return address_of(source)
    family, packed = (socket.AF_INET, source[4:8]) if len(source) <= 16 else (socket.AF_INET6, source[8:24])
    return Address(socket.inet_ntop(family, packed), int.from_bytes(source[2:4]))


def _can_segment(sock: socket.socket) -> bool:
    """Before 4.18, Linux ignores the request in a send, and would make one huge datagram of a train."""
    try:
        sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
    except OSError:
        return False
    return True


class BatchedTransport:
    def __init__(self, sock: socket.socket, scope: int, handlers: Handlers) -> None:
        self._socket, self._scope, self._handlers = sock, scope, handlers
        self._fd, self._loop = sock.fileno(), asyncio.get_running_loop()
        self._waiting: deque[tuple[Train, Any]] = deque()
        self._segmenting = _can_segment(sock)
        # A slot holds more than any of our datagrams, so that a longer one shows.
        self._stride = (handlers.longest_bytes // _CACHE_LINE + 1) * _CACHE_LINE
        self._slots = new_memory(_BATCH * self._stride)
        self._sizes = memoryview(bytearray(2 * _BATCH)).cast("H")
        self._resting: asyncio.TimerHandle | None = None
        self.congested = self._is_busy = False
        with suppress(OSError):  # without it, datagrams are timed as they are read
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.buffer_packets = packets_in(buffer_bytes(sock))
        self._reservoir: reservoir.Reservoir | None = None
        if handlers.landing and HAS_RECVMMSG and self.buffer_packets < AMPLE_BUFFER_PACKETS:
            self._reservoir, self.buffer_packets = reservoir.Reservoir(sock), reservoir.PACKETS
        self._read_fd = self._reservoir.fd if self._reservoir else self._fd
        self._receive: Callable[[Landing], tuple[Arrivals, int]] = self._receive_each
        if HAS_RECVMMSG:
            memory = self._reservoir.memory if self._reservoir else _NOTHING
            self._receive = partial(
                _mmsg.receive, self._read_fd, memory, self._slots, self._stride, self._sizes, _address, Batch
            )
        self._loop.add_reader(self._read_fd, self._on_readable)

    def take_overflow(self) -> int:
        return self._reservoir.take_overflow() if self._reservoir else 0

    def send(self, trains: Iterable[Train], address: Address) -> None:
        destination = _destination(address, self._scope)
        for train in trains:
            if not self.congested and len(train.data) == train.datagram_bytes:
                try:
                    self._socket.sendto(train.data, destination)
                    continue
                except OSError:
                    pass  # the longer way meets it again, and deals with it
            self._waiting.append((train, destination))
            if not self.congested and not self._flush():
                self.congested = True
                self._loop.add_writer(self._fd, self._on_writable)

    async def aclose(self) -> None:
        if self._resting:
            self._resting.cancel()
        self._loop.remove_reader(self._read_fd)
        self._loop.remove_writer(self._fd)
        if self._reservoir:
            self._reservoir.close()
        self._socket.close()

    def _on_writable(self) -> None:
        if self._flush():
            self.congested = False
            self._loop.remove_writer(self._fd)
            self._handlers.writable()

    def _flush(self) -> bool:
        """Returns whether the socket took everything."""
        while self._waiting:
            train, address = self._waiting.popleft()
            control = []
            if len(train.data) > train.datagram_bytes:
                if not self._segmenting:
                    self._waiting.extendleft((Train.of(one), address) for one in reversed(train.datagrams()))
                    continue
                control = [(socket.IPPROTO_UDP, _UDP_SEGMENT, _SEGMENT_SIZE.pack(train.datagram_bytes))]
            try:
                self._socket.sendmsg([train.data], control, 0, address)
            except BlockingIOError:
                self._waiting.appendleft((train, address))
                return False
            except OSError as error:
                if control and error.errno in (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT):
                    self._segmenting = False
                    self._waiting.appendleft((train, address))
                else:
                    self._handlers.failed(error)
        return True

    def _on_readable(self) -> None:
        landing = self._handlers.landing() if self._is_busy and self._handlers.landing else None
        if landing is None or landing.payload_bytes + BARE_BYTES > self._stride:
            landing = _NO_LANDING
        try:
            arrivals, count = self._receive(landing)
        except OSError as error:
            self._handlers.failed(error)
            arrivals, count = [], 0
        self._is_busy = count >= _BUSY if count else self._is_busy
        rest_s = self._handlers.received(arrivals) if arrivals else 0.0
        if rest_s or count == _BATCH:
            if not self._resting:
                self._loop.remove_reader(self._read_fd)
            self._resting = self._loop.call_later(rest_s * (count < _BATCH), self._on_readable)
        elif self._resting:
            self._resting = None
            self._loop.add_reader(self._read_fd, self._on_readable)

    def _receive_each(self, landing: Landing) -> tuple[Arrivals, int]:
        """The twin of `_mmsg.receive`, for an installation without a compiler. It uses no landing."""
        groups: list[tuple[Any, int, int, float]] = []
        stride = self._stride
        with suppress(BlockingIOError):
            for n in range(_BATCH):
                slot = self._slots[n * stride : (n + 1) * stride]
                self._sizes[n], control, _, source = self._socket.recvmsg_into(
                    [slot], socket.CMSG_SPACE(_STAMP.size)
                )
                seconds, nanoseconds = _STAMP.unpack(control[0][2]) if control else (0, 0)
                first = groups.pop()[1] if groups and groups[-1][0] == source else n
                groups.append((source, first, n + 1, seconds + nanoseconds / 1e9))
        now, wall, arrivals, end = time.monotonic(), time.time(), [], 0
        for source, first, end, stamp in groups:
            batch = Batch(self._slots[first * stride :], stride, self._sizes[first:end])
            # The kernel's time, so that a busy process is not taken for a queue. The wall clock may have been set.
            arrivals.append((_address(source), batch, now - wall + stamp if 0 <= wall - stamp < 2 else now))
        return arrivals, end
