"""The interface behind which a UDP socket is driven, in batches or portably."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.buffers import Batch, Landing, Train
from idnc_net.protocol.wire.limits import MAX_DATAGRAM

Arrivals = list[tuple[Address, Batch, float]]
"""Datagrams in order of arrival, those from one address in a row grouped, with the time by
`time.monotonic` at which the last of the group reached the host."""


@dataclass(frozen=True, slots=True)
class Handlers:
    received: Callable[[Arrivals], float]
    """Returns how long datagrams may gather before the next batch."""
    writable: Callable[[], None]
    failed: Callable[[OSError], None]
    """A datagram could not be sent. To the protocol that is one more erasure."""
    landing: Callable[[], Landing | None] | None = None
    """Given for a socket at which bulk data may arrive, and asked just before a read while it does."""
    longest_bytes: int = MAX_DATAGRAM
    """A longer datagram may be cut short."""


class Transport(Protocol):
    @property
    def congested(self) -> bool:
        """Datagrams are waiting for the socket: make no more until `writable` is called."""

    @property
    def buffer_packets(self) -> int:
        """The standard datagrams that can wait unread."""

    def take_overflow(self) -> int:
        """The datagrams lost since the last call, because the socket holds fewer than `buffer_packets`."""

    def send(self, trains: Iterable[Train], address: Address) -> None: ...
    async def aclose(self) -> None: ...


class Unplugged:
    """Stands in for a transport while there is no socket. All that it is given is lost."""

    congested, buffer_packets = False, 0

    def take_overflow(self) -> int:
        return 0

    def send(self, trains: Iterable[Train], address: Address) -> None:
        for _ in trains:
            pass

    async def aclose(self) -> None:
        """It holds nothing."""


def socket_address(address: Address, scope: int) -> tuple[str, int] | tuple[str, int, int, int]:
    return (*address, 0, scope) if ":" in address.host else address


def address_of(source: tuple[str, int]) -> Address:
    """From what the socket module gives."""
    return Address(source[0].partition("%")[0], source[1])
