"""The group, and the interface through which it is reached."""

from __future__ import annotations

import fcntl
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, ip_address

import psutil

from idnc_net.errors import UsageError
from idnc_net.protocol.settings import IPV4_HEADER_BYTES, IPV6_HEADER_BYTES
from idnc_net.protocol.wire.limits import MIN_DATAGRAM
from idnc_net.text import printable

DEFAULT_PORT = 7368
DEFAULT_GROUP = f"239.255.73.68:{DEFAULT_PORT}"

_EVERYONE = IPv4Address("255.255.255.255")
_VIRTUAL = (
    "docker",
    "br-",
    "veth",
    "virbr",
    "vmnet",
    "vboxnet",
    "lxc",
    "lxd",
    "cni",
    "podman",
    "tun",
    "wg",
    "tailscale",
)
_ETHERNET_BYTES, _STANDARD_MTU, _JUMBO_MTU = 14, 1500, 9000
_SIOCGIFFLAGS, _SIOCGIFMTU, _IFF_RUNNING = 0x8913, 0x8921, 0x40  # Linux's: see netdevice(7)
_ONLY_FIT = "the only one that fits"

IpAddress = IPv4Address | IPv6Address


class NotReady(UsageError):
    """The interface is down or has no address, which time may mend."""


class NotHere(UsageError):
    """This host has no such interface or address. It is mistyped, or has yet to be made."""


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    index: int
    mtu: int
    is_up: bool
    ipv4: Sequence[IPv4Interface]
    ipv6: Sequence[IPv6Address]

    @property
    def is_loopback(self) -> bool:
        return any(address.is_loopback for address in (*self.addresses(4), *self.ipv6))

    def addresses(self, version: int) -> list[IpAddress]:
        return [network.ip for network in self.ipv4] if version == 4 else list(self.ipv6)

    def source_for(self, group: IpAddress, preferred: IpAddress | None = None) -> IpAddress | None:
        """The address from which it would send to the group, if it can.

        A link-local one is the last resort, since few hosts have a route back to it.
        """
        if group.is_multicast or group == _EVERYONE:
            fitting = self.addresses(group.version)
        else:
            fitting = [n.ip for n in self.ipv4 if n.network.broadcast_address == group != n.ip]
        return min(fitting, key=lambda address: (address.is_link_local, address != preferred), default=None)


@dataclass(frozen=True, slots=True)
class Route:
    group: IpAddress
    port: int
    interface: Interface
    source: IpAddress
    why: str
    """How the interface was chosen."""
    origin: IpAddress | None = None
    """The only source that is wanted of a source-specific group."""

    @property
    def is_stopgap(self) -> bool:
        """It was chosen only because no real interface is up."""
        return self.why == _ONLY_FIT and (self.source.is_loopback or self.interface.name.startswith(_VIRTUAL))

    @property
    def binding(self) -> object:
        """All that a socket for it depends on. For IPv6 the kernel chooses the source of each datagram."""
        interface = self.interface
        own = self.group.version == 4 and self.source
        return interface.index, interface.name, interface.mtu, own, self.group, self.port, self.origin

    @property
    def header_bytes(self) -> int:
        return header_bytes(self.group)

    @property
    def datagram_bytes(self) -> int:
        """Loopback stands in for an ordinary LAN in trials, so it gets no jumbo frames."""
        return self.standard_bytes if self.source.is_loopback else self._fitting(_JUMBO_MTU)

    @property
    def standard_bytes(self) -> int:
        """The largest datagram that is no jumbo frame."""
        return self._fitting(_STANDARD_MTU)

    def _fitting(self, mtu: int) -> int:
        return max(MIN_DATAGRAM, min(mtu, self.interface.mtu) + _ETHERNET_BYTES - self.header_bytes)

    @property
    def group_text(self) -> str:
        return f"{self.group}:{self.port}" if self.group.version == 4 else f"[{self.group}]:{self.port}"


def header_bytes(group: IpAddress) -> int:
    return IPV4_HEADER_BYTES if group.version == 4 else IPV6_HEADER_BYTES


def split_port(text: str) -> tuple[str, str | None]:
    """HOST, HOST:PORT, an IPv6 address, or one in brackets with a port."""
    host, port = text.strip(), None
    if (host.startswith("[") and "]:" in host) or host.count(":") == 1:
        host, port = host.rsplit(":", 1)
    return host.removeprefix("[").removesuffix("]"), port


def parse_port(text: str, flag: str, most: int) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 1 <= int(text) <= most):
        raise UsageError(f"{flag}: '{printable(text)}' is not a usable port; give one from 1 to {most}")
    return int(text)


def with_origin(route: Route, source: str) -> Route:
    """In 232.0.0.0/8 and ff3x::/96, routers forward a group only to those who join one source of it (RFC 4607)."""
    packed = route.group.packed
    is_specific = (
        packed[0] == 232 if route.group.version == 4 else packed[1] >> 4 == 3 and not any(packed[2:12])
    )
    with suppress(ValueError):
        if is_specific and (origin := ip_address(source)).version == route.group.version:
            return replace(route, origin=origin)
    return route


def parse_group(text: str) -> tuple[IpAddress, int]:
    host, port = split_port(text)
    try:
        address = ip_address(host)
    except ValueError:
        forms = f"{DEFAULT_GROUP}, [ff15::1]:{DEFAULT_PORT} or a broadcast address"
        raise UsageError(f"--group: '{printable(text)}' is not an address; give one like {forms}") from None
    if isinstance(address, IPv6Address) and address.scope_id:
        raise UsageError("--group: leave out the %zone, and name the interface with --interface")
    # The port above the group's takes the feedback.
    return address, DEFAULT_PORT if port is None else parse_port(port, "--group", 65534)


def list_interfaces() -> list[Interface]:
    try:
        addresses, names = psutil.net_if_addrs(), socket.if_nameindex()
    except OSError as error:
        advice = "if idnc runs in a sandbox, allow it AF_NETLINK sockets"
        raise UsageError(f"cannot list the interfaces: {error.strerror}; {advice}") from None
    try:
        states = {name: (state.mtu, state.isup) for name, state in psutil.net_if_stats().items()}
    except OSError:  # psutil gives up on all of them if one driver will not tell its speed
        states = {name: _mtu_and_state(name) for _, name in names}
    found = []
    for index, name in names:
        own = [a for label, listed in addresses.items() if label.split(":")[0] == name for a in listed]
        ipv4 = [IPv4Interface(f"{a.address}/{a.netmask or 32}") for a in own if a.family == socket.AF_INET]
        ipv6 = [IPv6Address(a.address.split("%")[0]) for a in own if a.family == socket.AF_INET6]
        if name in states:
            mtu, is_up = states[name]
            found.append(Interface(name, index, mtu or _STANDARD_MTU, is_up, ipv4, ipv6))
    return found


def _mtu_and_state(name: str) -> tuple[int, bool]:
    """An interface that cannot be asked is taken for an ordinary one that is up."""
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            request = struct.pack("40s", name.encode(errors="surrogateescape"))
            (mtu,) = struct.unpack_from("i", fcntl.ioctl(sock, _SIOCGIFMTU, request), 16)
            (flags,) = struct.unpack_from("H", fcntl.ioctl(sock, _SIOCGIFFLAGS, request), 16)
            return mtu, bool(flags & _IFF_RUNNING)
    return _STANDARD_MTU, True


def find_route(group_text: str, wanted: str | None) -> Route:
    group, port = parse_group(group_text)
    return route_among(list_interfaces(), group, port, wanted)


def route_among(interfaces: Sequence[Interface], group: IpAddress, port: int, wanted: str | None) -> Route:
    if not (group.is_multicast or group == _EVERYONE or any(i.source_for(group) for i in interfaces)):
        raise NotHere(
            f"--group: {group} is neither a multicast address nor this host's broadcast address; "
            f"give one like {DEFAULT_GROUP}"
        )
    # Linux gives every interface an IPv6 multicast route, so there the table says nothing.
    routed = _routed_source(group, port) if group.version == 4 else None
    if wanted is None:
        return choose_route(group, port, interfaces, routed)
    return named_route(group, port, interfaces, wanted, routed)


def named_route(
    group: IpAddress,
    port: int,
    interfaces: Sequence[Interface],
    wanted: str,
    preferred: IpAddress | None = None,
) -> Route:
    """`preferred` is the address to send from, if the interface has several."""
    choices = _describe([i for i in interfaces if i.is_up and i.source_for(group)], group)
    names = {interface.name for interface in interfaces}
    if wanted == "lo" and wanted not in names and "lo0" in names:  # loopback's name on macOS and the BSDs
        wanted = "lo0"
    for interface in interfaces:
        given = [a for a in (*interface.addresses(4), *interface.ipv6) if str(a) == wanted.lower()]
        if wanted != interface.name and not given:
            continue
        source = interface.source_for(group, preferred)
        if group.version == 6 and interface.is_loopback:
            raise UsageError("--interface: loopback carries no IPv6 multicast; use an IPv4 group on it")
        if source is None or not interface.is_up:
            problem = "is down" if not interface.is_up else f"has no address from which to reach {group}"
            raise NotReady(f"{printable(interface.name)} {problem}; the interfaces ready are {choices}")
        return Route(
            group,
            port,
            interface,
            given[0] if given and given[0].version == group.version else source,
            "as told",
        )
    mistake = NotHere if wanted else UsageError
    raise mistake(f"--interface: there is no '{printable(wanted)}' here; choose among {choices}")


def check_interface(wanted: str) -> None:
    """Before the group is known."""
    interfaces = list_interfaces()
    known = {text for i in interfaces for text in (i.name, *map(str, (*i.addresses(4), *i.ipv6)))}
    if not {wanted, wanted.lower(), "lo0" * (wanted == "lo")} & known:
        names = ", ".join(printable(interface.name) for interface in interfaces)
        raise UsageError(f"--interface: there is no '{printable(wanted)}' here; choose among {names}")


def choose_route(
    group: IpAddress, port: int, interfaces: Sequence[Interface], routed: IpAddress | None
) -> Route:
    """The routing table's choice, or else the only real interface that could serve."""
    usable = [(i, source) for i in interfaces if i.is_up and (source := i.source_for(group, routed))]
    outward = [pair for pair in usable if not pair[0].is_loopback]
    real = [pair for pair in outward if not pair[0].name.startswith(_VIRTUAL)]
    for interface, source in usable:
        if routed in interface.addresses(4):
            return Route(group, port, interface, source, "by the routing table")
    candidates = real or outward or [pair for pair in usable if group.version == 4]
    if len(candidates) == 1:
        return Route(group, port, *candidates[0], _ONLY_FIT)
    if not candidates:
        raise NotReady(
            f"no interface is up with an IPv{group.version} address: bring one up, or change --group"
        )
    choices = _describe([interface for interface, _ in candidates], group)
    # Several bridges and no real interface are a host with containers whose link has yet to come up.
    doubt = UsageError if real else NotReady
    raise doubt(f"cannot tell which interface leads to {group}: give --interface, one of {choices}")


def _routed_source(group: IpAddress, port: int) -> IpAddress | None:
    """Connecting a UDP socket asks the routing table, and sends nothing."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            probe.connect((str(group), port))
            return ip_address(probe.getsockname()[0])
    except OSError:
        return None


def _describe(interfaces: Sequence[Interface], group: IpAddress) -> str:
    listed = ", ".join(f"{printable(i.name)} ({i.source_for(group)})" for i in interfaces)
    return listed or f"none, as no interface is up with an IPv{group.version} address"
