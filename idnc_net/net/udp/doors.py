"""A sender's sockets on the other addresses of its interface, so that --from may name any of them.

An answer must leave from the address that was asked, or a NAT or a firewall would drop it.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter

from idnc_net.errors import UsageError
from idnc_net.net.udp.choice import open_transport
from idnc_net.net.udp.interfaces import IpAddress, Route
from idnc_net.net.udp.sockets import door_socket
from idnc_net.net.udp.transport import Arrivals, Handlers, Transport
from idnc_net.protocol.events import Address

_CONGESTED = attrgetter("congested")
_MOST_DOORS, _MOST_CALLERS = 8, 8192


class Doors:
    def __init__(self, handlers: Handlers) -> None:
        self._handlers = handlers
        self._open: dict[IpAddress, Transport] = {}
        self._callers: dict[Address, IpAddress] = {}

    @property
    def congested(self) -> bool:
        return any(map(_CONGESTED, self._open.values()))

    def towards(self, address: Address) -> Transport | None:
        """The one by which this address last came in, if it was not the main socket."""
        own = self._callers.get(address)
        return self._open.get(own) if own else None

    async def keep_open(self, route: Route | None, port: int, kind: str) -> None:
        """With an IPv6 group the main socket has every IPv6 address already."""
        wanted: list[IpAddress] = []
        if route:
            wanted = [a for a in route.interface.addresses(4) if a != route.source]
            wanted += route.interface.ipv6 if route.group.version == 4 else []
        for own in self._open.keys() - set(wanted[:_MOST_DOORS]):
            await self._open.pop(own).aclose()
        for own in wanted[:_MOST_DOORS]:
            if route and own not in self._open:
                with suppress(UsageError):  # the port is taken there, or the address is not yet usable
                    handlers = replace(
                        self._handlers, received=partial(self._came_in, own, self._handlers.received)
                    )
                    sock = door_socket(route, own, port)
                    self._open[own] = await open_transport(kind, sock, route.interface.index, handlers)

    async def aclose(self) -> None:
        while self._open:
            await self._open.popitem()[1].aclose()

    def _came_in(self, own: IpAddress, received: Callable[[Arrivals], float], arrivals: Arrivals) -> float:
        for address, _, _ in arrivals:
            self._callers.pop(address, None)
            self._callers[address] = own
            if len(self._callers) > _MOST_CALLERS:
                del self._callers[next(iter(self._callers))]
        return received(arrivals)
