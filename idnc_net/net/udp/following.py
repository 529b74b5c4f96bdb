"""Follows the route to the group as interfaces and addresses come and go.

An idle process uses the route that a new one would. One that has peers keeps its interface and address while
they last, and returns to them, so that a VPN or a second link that comes up does not break a transfer.
"""

from __future__ import annotations

import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from idnc_net.errors import UsageError
from idnc_net.net.udp.interfaces import (
    Interface,
    NotHere,
    NotReady,
    Route,
    check_interface,
    list_interfaces,
    named_route,
    parse_group,
    route_among,
    with_origin,
)

# From linux/rtnetlink.h: links, IPv4 addresses, IPv4 routes and IPv6 addresses.
_NETLINK_GROUPS = 0x1 | 0x10 | 0x40 | 0x100
_MOST_MESSAGES = 256


class Follower:
    def __init__(self, group_text: str, wanted: str | None, is_daemon: bool, is_told: bool = False) -> None:
        """Raises UsageError for what looks like a mistake. Only a daemon waits for an interface that is not here.

        One that `is_told` its group by a sender has no route until `retarget`.
        """
        self.group, self.port = parse_group(group_text)
        self.route: Route | None = None
        self.awaited = ""
        """Why there is no route, while there is none."""
        self._wanted, self._given, self._is_idle, self._origin = wanted, wanted, is_told, ""
        self._home: Route | None = None
        if is_told:
            if wanted is not None and not is_daemon:
                check_interface(wanted)
            return
        try:
            self.route = self._home = route_among(list_interfaces(), self.group, self.port, wanted)
        except (NotReady, NotHere) as error:
            if isinstance(error, NotHere) and not is_daemon:
                raise
            self.awaited = str(error)

    def retarget(self, group_text: str, origin: str, interface: str | None) -> None:
        """To the group that a sender has named, by the interface that leads to it unless the user gave one."""
        self.route = self._home = None
        self._wanted, self._origin, self._is_idle = self._given or interface, origin, True
        with suppress(UsageError):
            (self.group, self.port), self._is_idle = parse_group(group_text), False
        self.look(has_peers=False)

    def look(self, has_peers: bool) -> None:
        """Bring `route` and `awaited` up to date."""
        if self._is_idle:
            return
        try:
            self.route, self.awaited = (
                with_origin(self._choose(list_interfaces(), has_peers), self._origin),
                "",
            )
        except UsageError as error:
            self.route, self.awaited = None, str(error)
        if self.route and self._wanted != self._given:
            self.route = replace(self.route, why="by the route to the sender")
        if self.route and (not has_peers or self._home is None or self._home.is_stopgap):
            self._home = self.route

    def _choose(self, interfaces: Sequence[Interface], has_peers: bool) -> Route:
        home = self._home
        if home is None or home.is_stopgap:
            return route_among(interfaces, self.group, self.port, self._wanted)
        if has_peers:
            with suppress(UsageError):
                return self._return_to(home, interfaces)
        try:
            route = route_among(interfaces, self.group, self.port, self._wanted)
        except UsageError as error:
            # A second interface has left the choice open, or the address that --interface gave has been replaced.
            with suppress(UsageError):
                return self._return_to(home, interfaces)
            raise error from None
        return self._return_to(home, interfaces) if has_peers and route.is_stopgap else route

    def _return_to(self, home: Route, interfaces: Sequence[Interface]) -> Route:
        route = named_route(self.group, self.port, interfaces, home.interface.name, home.source)
        return replace(route, why=home.why)


class Changes:
    """Tells whether the network is worth a look, which takes milliseconds on a host with many containers."""

    def __init__(self) -> None:
        self._news: socket.socket | None = None
        self._is_first = True
        if sys.platform == "linux":
            try:
                self._news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
                self._news.setblocking(False)
                self._news.bind((0, _NETLINK_GROUPS))
            except OSError:
                self.close()

    def any(self) -> bool:
        """Since the last call. Where the system does not say, the answer is always yes."""
        has_changed, self._is_first = self._is_first, False
        if self._news is None:
            return True
        for _ in range(_MOST_MESSAGES):
            try:
                self._news.recv(1)
            except BlockingIOError:
                break
            except OSError:  # more has happened than the socket could hold
                pass
            has_changed = True
        return has_changed

    def close(self) -> None:
        if self._news:
            self._news.close()
        self._news = None
