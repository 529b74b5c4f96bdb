"""The sockets: the sender's, and a receiver's for the group and for its feedback and any unicast."""

from __future__ import annotations

import errno
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from idnc_net.errors import UsageError
from idnc_net.net.udp.interfaces import IpAddress, Route
from idnc_net.net.udp.transport import address_of

FEEDBACK_PORTS = 8
"""A sender takes the first free one of so many ports above the group's."""

_BUFFER_BYTES, _SEND_BUFFER_BYTES, _LEAST_BUFFER_BYTES = 8 << 20, 1 << 19, 1 << 16
_MCAST_JOIN_SOURCE_GROUP, _MCAST_LEAVE_SOURCE_GROUP, _SOCKADDR_STORAGE_BYTES = 46, 47, 128  # Linux's
_SO_RCVBUFFORCE, _IP_MULTICAST_ALL = 33, 49  # Linux's, which the socket module lacks


@contextmanager
def opening(family: socket.AddressFamily, task: str, advice: str) -> Iterator[socket.socket]:
    """A new socket, to be set up within the block. A failure closes it, and is told as that of the `task`."""
    sock = None
    try:
        sock = socket.socket(family, socket.SOCK_DGRAM)
        sock.setblocking(False)
        yield sock
    except OSError as error:
        if sock:
            sock.close()
        raise UsageError(f"{task}: {error.strerror}; {advice}") from None


def _new_socket(
    route: Route, purpose: str, version: int | None = None
) -> AbstractContextManager[socket.socket]:
    family = socket.AF_INET if (version or route.group.version) == 4 else socket.AF_INET6
    task = f"cannot {purpose} {route.group_text} on {route.interface.name}"
    return opening(family, task, "try another --group or --interface")


def _enlarge(sock: socket.socket, option: int, size: int) -> None:
    """As far as the system allows. Linux caps a request above its limit, and FreeBSD refuses it."""
    while size >= _LEAST_BUFFER_BYTES:
        try:
            sock.setsockopt(socket.SOL_SOCKET, option, size)
            return
        except OSError:
            size = size * 3 // 4


def enlarge_for_receiving(sock: socket.socket) -> None:
    """The protocol adapts to what it gets."""
    _enlarge(sock, socket.SO_RCVBUF, _BUFFER_BYTES)
    if sys.platform == "linux":
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)


def _own_address(route: Route) -> str:
    # An IPv6 address cannot be bound until its duplicate detection is over.
    return str(route.source) if route.group.version == 4 else "::"


def buffer_bytes(sock: socket.socket) -> int:
    """The receive buffer that was granted. Linux grants twice what is asked, for its own bookkeeping."""
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)


def aim_multicast(sock: socket.socket, route: Route, ttl: int) -> None:
    if route.group.version == 6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, route.interface.index)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
    elif route.group.is_multicast:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, route.source.packed)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
    else:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)


def sender_socket(route: Route, ttl: int, former_port: int | None = None) -> socket.socket:
    """It takes `former_port` if that is free, since receivers may be sending there."""
    with _new_socket(route, "send to") as sock:
        enlarge_for_receiving(sock)
        _enlarge(sock, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        aim_multicast(sock, route, ttl)
        ports = [*range(route.port + 1, min(65535, route.port + FEEDBACK_PORTS) + 1), 0]
        for port in [former_port, *ports] if former_port else ports:
            try:
                sock.bind((_own_address(route), port))
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE or not port:
                    raise
    return sock


def multicast_source(route: Route) -> str:
    """The address from which the group hears the sender. For IPv6 the kernel chooses it, and a connect tells how."""
    with suppress(OSError, UsageError):
        if route.group.version == 6:
            with _new_socket(route, "send to") as sock, sock:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, route.interface.index)
                sock.connect((str(route.group), route.port, 0, route.interface.index))
                return address_of(sock.getsockname()).host
    return str(route.source)


def door_socket(route: Route, own: IpAddress, port: int) -> socket.socket:
    """A sender's, on another address of its interface."""
    with _new_socket(route, "answer for", own.version) as sock:
        enlarge_for_receiving(sock)
        _enlarge(sock, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        sock.bind((str(own), port) if own.version == 4 else (str(own), port, 0, route.interface.index))
    return sock


def direct_socket(family: socket.AddressFamily) -> socket.socket:
    """A receiver's, for a sender that --from names. The routing table decides the way to it."""
    with opening(family, "--from: cannot open a socket for that address", "give another") as sock:
        enlarge_for_receiving(sock)
        sock.bind(("", 0))
    return sock


def feedback_socket(route: Route) -> socket.socket:
    with _new_socket(route, "answer") as sock:
        enlarge_for_receiving(sock)
        sock.bind((_own_address(route), 0))
    return sock


def group_socket(route: Route) -> socket.socket:
    with _new_socket(route, "listen to") as sock:
        enlarge_for_receiving(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if sys.platform == "linux" and route.group.version == 4 and route.group.is_multicast:
            # Otherwise it would get what any socket of the host has joined, on any interface.
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        elif sys.platform == "linux":
            with suppress(PermissionError):  # before Linux 5.7 this is for root
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, route.interface.name.encode())
        # Bound to the group's address, it gets nothing meant for another group on the same port.
        host = "" if sys.platform == "win32" else str(route.group)
        sock.bind(
            (host, route.port) if route.group.version == 4 else (host, route.port, 0, route.interface.index)
        )
        set_membership(sock, route, True)
    return sock


def set_membership(sock: socket.socket, route: Route, member: bool) -> None:
    if route.origin and sys.platform == "linux":
        request = struct.pack("I0L", route.interface.index) + _storage(route.group) + _storage(route.origin)
        level = socket.IPPROTO_IP if route.group.version == 4 else socket.IPPROTO_IPV6
        sock.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP if member else _MCAST_LEAVE_SOURCE_GROUP, request)
    elif route.group.version == 6:
        option = socket.IPV6_JOIN_GROUP if member else socket.IPV6_LEAVE_GROUP
        sock.setsockopt(
            socket.IPPROTO_IPV6, option, route.group.packed + struct.pack("I", route.interface.index)
        )
    elif route.group.is_multicast:
        option = socket.IP_ADD_MEMBERSHIP if member else socket.IP_DROP_MEMBERSHIP
        sock.setsockopt(socket.IPPROTO_IP, option, route.group.packed + route.source.packed)


def _storage(address: IpAddress) -> bytes:
    """As a `struct sockaddr_storage` of Linux."""
    head = struct.pack("H2x", socket.AF_INET) if address.version == 4 else struct.pack("H6x", socket.AF_INET6)
    return (head + address.packed).ljust(_SOCKADDR_STORAGE_BYTES, b"\0")
