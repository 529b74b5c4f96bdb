"""`udp://ADDRESS:PORT` as a source and as an output, for programs such as ffmpeg."""

from __future__ import annotations

import asyncio
import socket
import struct
import sys
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from ipaddress import ip_address

from idnc_net.errors import IdncError, UsageError
from idnc_net.net.options import Network
from idnc_net.net.storage.sinks import Sink, refuse_tree
from idnc_net.net.storage.stream_sources import MessageSource
from idnc_net.net.udp.direct import family_of, resolve
from idnc_net.net.udp.interfaces import Route, find_route, parse_group, parse_port, split_port
from idnc_net.net.udp.sockets import aim_multicast, enlarge_for_receiving, group_socket, opening
from idnc_net.net.udp.transport import socket_address
from idnc_net.protocol.events import Address, Notice
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.framing import CELL_BYTES
from idnc_net.protocol.wire.limits import MAX_MESSAGE
from idnc_net.protocol.wire.messages import Announce
from idnc_net.text import printable

SCHEME = "udp://"

_BATCH = 64
_DATAGRAM_BYTES = 7 * CELL_BYTES  # what players expect of MPEG-TS
_SYNC_BYTE = 0x47
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("9I")  # Linux's. The last counts the datagrams that did not fit
_LOOK_GAP_S, _REMINDER_S = 1.0, 30.0


def is_url(given: object) -> bool:
    return isinstance(given, str) and given[: len(SCHEME)].lower() == SCHEME


async def _place(url: str, flag: str, network: Network) -> tuple[Address, int, Route | None]:
    """The address, its scope, and the route if it is a multicast group. VLC's @ before it means nothing here."""
    if "?" in url:
        raise UsageError(
            f"{flag}: leave out the options after the ? in '{printable(url)}'; they are the other program's"
        )
    host, port = split_port(url[len(SCHEME) :].removeprefix("@").removesuffix("/"))
    if port is None:
        raise UsageError(f"{flag}: '{printable(url)}' has no port; give one, as in udp://127.0.0.1:5000")
    number, (hosts, scope) = parse_port(port, flag, 65535), await resolve(host or "0.0.0.0", flag)
    address = Address(
        min(hosts, key=lambda found: ":" in found), number
    )  # for a name, most programs take IPv4
    if not (own := ip_address(address.host)).is_multicast:
        return address, scope, None
    if (own, number) == parse_group(network.group):
        raise UsageError(f"{flag}: that is the group of idnc's own datagrams; choose another address or port")
    route = find_route(f"[{own}]:1", network.interface)
    return address, route.interface.index, Route(own, number, route.interface, route.source, route.why)


def _opening(address: Address, flag: str, purpose: str) -> AbstractContextManager[socket.socket]:
    task = f"{flag}: cannot {purpose} {address.host} port {address.port}"
    return opening(family_of(address.host), task, "give another address or port")


async def open_udp_source(url: str, network: Network, notify: Callable[[Notice], None]) -> UdpSource:
    address, scope, route = await _place(url, "the source", network)
    if route:
        return UdpSource(group_socket(route), address.port, notify)
    with _opening(address, "the source", "listen on") as sock:
        enlarge_for_receiving(sock)
        sock.bind(socket_address(address, scope))
    return UdpSource(sock, address.port, notify)


async def open_udp_sink(url: str, network: Network) -> UdpSink:
    address, scope, route = await _place(url, "--output", network)
    if ip_address(address.host).is_unspecified:
        raise UsageError("--output: give the address to send to, as in udp://127.0.0.1:6000")
    with _opening(address, "--output", "send to") as sock:
        if route:
            aim_multicast(sock, route, network.ttl)
        else:
            with socket.socket(
                sock.family, socket.SOCK_DGRAM
            ) as trial:  # it asks the routing table, and sends nothing
                trial.connect(socket_address(address, scope))
    return UdpSink(sock, socket_address(address, scope), url)


class UdpSource(MessageSource):
    is_endless = True

    def __init__(self, sock: socket.socket, port: int, notify: Callable[[Notice], None]) -> None:
        super().__init__()
        self.filename = f"udp-{port}"
        self._socket, self._notify, self._loop = sock, notify, asyncio.get_running_loop()
        self._is_readable, self._is_watched = asyncio.Event(), False
        self._dropped: int | None = None
        self._look_at = 0.0

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()
        super().close()

    async def _fetch_messages(self) -> list[bytes]:
        if self._dropped is None:  # what came before the start is stale
            for _ in range(1 << 10):
                if len(self._waiting()) < _BATCH:
                    break
            self._dropped = self._overflowed()
        while True:
            if not self._is_watched:
                self._is_watched = True
                self._loop.add_reader(self._socket, self._on_readable)
            await self._is_readable.wait()
            self._is_readable.clear()
            if (now := self._loop.time()) >= self._look_at:
                self._look_for_drops(now)
            if messages := self._waiting():
                return messages

    def _on_readable(self) -> None:
        if self._is_readable.is_set():  # the sender takes nothing at present
            self._is_watched = False
            self._loop.remove_reader(self._socket)
        self._is_readable.set()

    def _waiting(self) -> list[bytes]:
        messages: list[bytes] = []
        with suppress(BlockingIOError):
            while len(messages) < _BATCH:
                messages.append(self._socket.recv(MAX_MESSAGE))
        return messages

    def _look_for_drops(self, now: float) -> None:
        before, self._dropped, self._look_at = self._dropped or 0, self._overflowed(), now + _LOOK_GAP_S
        if self._dropped != before:
            self._look_at, advice = (
                now + _REMINDER_S,
                "give --latency, so that no viewer holds it back, or slow it down",
            )
            fields = {"datagrams": (self._dropped - before) % (1 << 32), "advice": advice}
            self._notify(
                Notice(
                    "warning", "the source is faster than the path, and some of it was lost unread", fields
                )
            )

    def _overflowed(self) -> int:
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                return int(
                    _MEMINFO.unpack(self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[
                        -1
                    ]
                )
        return 0


class UdpSink(Sink):
    """A message leaves as one datagram. Other bytes leave in datagrams of 1,316, and MPEG-TS in whole cells."""

    def __init__(self, sock: socket.socket, destination: tuple[object, ...], url: str) -> None:
        self.identity = self.path = url
        self._socket, self._destination, self._loop = sock, destination, asyncio.get_running_loop()
        self._waiting: deque[bytes | memoryview] = deque()
        self._rest, self._has_messages, self._is_empty = b"", False, asyncio.Event()

    @property
    def is_full(self) -> bool:
        return bool(self._waiting)

    async def open(self, announce: Announce) -> Output:
        refuse_tree(announce, "UDP")
        self._has_messages = announce.framing is not None and announce.framing.has_messages
        return Output(announce)

    def write(self, chunk: memoryview) -> None:
        if self._has_messages:
            self._waiting.append(chunk)
        else:
            data = self._rest + chunk
            whole = len(data) - (len(data) % CELL_BYTES if data[:1] == bytes([_SYNC_BYTE]) else 0)
            self._waiting += [
                data[at : min(whole, at + _DATAGRAM_BYTES)] for at in range(0, whole, _DATAGRAM_BYTES)
            ]
            self._rest = data[whole:]
        self._flush()

    async def commit(self) -> None:
        self._waiting += [self._rest] if self._rest else []
        self._flush()
        while self._waiting:
            self._is_empty.clear()
            await self._is_empty.wait()
        if self.error:
            raise self.error

    async def close(self) -> None:
        self._loop.remove_writer(self._socket)
        self._socket.close()

    def _flush(self) -> None:
        while self._waiting:
            try:
                self._socket.sendto(self._waiting[0], self._destination)
            except BlockingIOError:
                self._loop.add_writer(self._socket, self._on_writable)
                return
            except OSError as error:
                self.error = IdncError(
                    f"cannot send to {printable(self.identity)}: {error.strerror}; check the output"
                )
            self._waiting.popleft()

    def _on_writable(self) -> None:
        self._loop.remove_writer(self._socket)
        self._flush()
        self._is_empty.set()
        self.wake()
