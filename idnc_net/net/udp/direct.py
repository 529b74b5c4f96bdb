"""A sender that is named by --from: its addresses, a socket to reach it, and why it does not answer."""

from __future__ import annotations

import asyncio
import errno
import os
import socket
from collections.abc import Coroutine, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address

from idnc_net.errors import UsageError
from idnc_net.net.storage.worker import Worker
from idnc_net.net.udp.interfaces import list_interfaces, parse_port, split_port
from idnc_net.net.udp.sockets import FEEDBACK_PORTS
from idnc_net.net.udp.transport import address_of, socket_address
from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.asking import FIRST_ASK_BYTES
from idnc_net.protocol.wire.codec import STRANGERS
from idnc_net.protocol.wire.messages import Ask
from idnc_net.text import printable

NO_SENDER_RUNS = "no sender runs"

_MOST_ADDRESSES = 4
_ANSWER_S = 4.0  # Linux takes three seconds to find that a neighbour is not there


@dataclass(frozen=True, slots=True)
class NamedSender:
    shown: str
    hosts: Sequence[str]
    scope: int
    """The interface of a link-local IPv6 address."""
    port: int | None
    usual_ports: range

    @property
    def addresses(self) -> tuple[Address, ...]:
        return tuple(
            Address(host, port)
            for port in ([self.port] if self.port else self.usual_ports)
            for host in self.hosts
        )

    @property
    def likely_addresses(self) -> tuple[Address, ...]:
        ports = [port for port in self.usual_ports if self.port not in (None, port)]
        return tuple(Address(host, port) for port in ports for host in self.hosts)

    def interface_towards(self, address: Address) -> str | None:
        """By the routing table. Connecting a UDP socket asks it, and sends nothing."""
        with suppress(OSError, UsageError), self._connected(address) as sock:
            own = ip_address(address_of(sock.getsockname()).host)
            return next((i.name for i in list_interfaces() if own in i.addresses(own.version)), None)
        return None

    def why_silent(self) -> Coroutine[None, None, str]:
        """Only a connected socket is told when a host refuses a datagram, so this asks on such a socket.

        It asks as it is called, since a host refuses only its first few datagrams aloud.
        """
        return self._explain(list(map(self._knock, self.addresses[: len(self.hosts)])))

    async def _explain(self, knocks: list[socket.socket | int]) -> str:
        errors = await asyncio.gather(*map(_error_of, knocks))
        where = f"port {self.port} of {self.shown}" if self.port else self.shown
        ports = "" if self.port else f" (ports {self.usual_ports[0]} to {self.usual_ports[-1]})"
        if errno.ECONNREFUSED in errors and self.port:
            return (
                f"{NO_SENDER_RUNS} on {where}: start one, or correct the port in --from, which is the feedback_port in "
                "the sender's first log line"
            )
        if errno.ECONNREFUSED in errors:
            return (
                f"{NO_SENDER_RUNS} on {where}{ports}: start one there. If one runs, give --from an address of the "
                "interface, and the feedback_port, in its first log line"
            )
        if all(errors):
            return f"{self.shown} cannot be reached ({os.strerror(errors[0])}): check --from, and the routes to it"
        return (
            f"no sender answers on {where}{ports}: the host is down, a firewall drops UDP to that port, no sender "
            "runs, or the sender is of version 0.1.0"
        )

    def _knock(self, address: Address) -> socket.socket | int:
        try:
            sock = self._connected(address)
        except OSError as error:
            return error.errno or 0
        with suppress(OSError):
            sock.send(STRANGERS.pack(Ask(FIRST_ASK_BYTES), 1, 1))
        return sock

    def _connected(self, address: Address) -> socket.socket:
        sock = socket.socket(family_of(address.host), socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.connect(socket_address(address, self.scope))
        except OSError:
            sock.close()
            raise
        return sock


async def _error_of(knock: socket.socket | int) -> int:
    if isinstance(knock, int):
        return knock
    try:
        with knock:
            async with asyncio.timeout(_ANSWER_S):
                await asyncio.get_running_loop().sock_recv(knock, 1)
    except OSError as error:
        return error.errno or 0
    return 0


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


async def resolve(host: str, flag: str) -> tuple[list[str], int]:
    """The addresses of a name, and their scope."""
    try:
        with closing(
            Worker()
        ) as worker:  # asyncio's own thread would keep a stopped process waiting for the resolver
            found = await worker.call(partial(socket.getaddrinfo, host, None, type=socket.SOCK_DGRAM))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is no valid name"
        raise UsageError(
            f"{flag}: the host name '{printable(host)}' is unknown ({cause}); check its spelling, or give an address"
        ) from None
    places = [place for *_, place in found]
    hosts = list(dict.fromkeys(str(place[0]).partition("%")[0] for place in places))
    return hosts[:_MOST_ADDRESSES], max(int(place[-1]) if len(place) > 2 else 0 for place in places)


async def find_sender(given: str, group_port: int) -> NamedSender:
    host, port = split_port(given)
    if not host:
        raise UsageError(
            "--from: give the sender's name or address, as in --from 10.0.0.1 or --from [fd00::1]:7369"
        )
    number = None if port is None else parse_port(port, "--from", 65535)
    hosts, scope = await resolve(host, "--from")
    for address in map(ip_address, hosts):
        if address.is_multicast or address.is_unspecified or str(address) == "255.255.255.255":
            raise UsageError(
                f"--from: {address} is no single host; give the sender's own address, and a group as --group"
            )
        if address.version == 6 and address.is_link_local and not scope:
            raise UsageError(f"--from: {address} is link-local, so add its interface, as in {address}%eth0")
    usual = range(group_port + 1, min(65535, group_port + FEEDBACK_PORTS) + 1)
    return NamedSender(printable(host), hosts, scope, number, usual)
