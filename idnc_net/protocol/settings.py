"""What each state machine is told at its start."""

from __future__ import annotations

from dataclasses import dataclass, field

from idnc_net.coding.policy import Policy
from idnc_net.protocol.wire.buffers import Address
from idnc_net.protocol.wire.limits import STANDARD_DATAGRAM
from idnc_net.protocol.wire.messages import Attributes, Blocks, Framing
from idnc_net.protocol.wire.sealing import Key

DEFAULT_TIMEOUT_S = 10.0
IPV4_HEADER_BYTES = 14 + 20 + 8
"""Ethernet, IP and UDP: rates count them."""
IPV6_HEADER_BYTES = 14 + 40 + 8

AMPLE_BUFFER_PACKETS = 800
"""10 ms at 1 Gbit/s: a receiver's process is often kept waiting that long."""

_JUMBO_BPS = 10e6  # below this a jumbo frame takes so long that the pace would be ragged


@dataclass(frozen=True, slots=True)
class SenderSettings:
    policy: Policy
    name: str
    filename: str
    size: int | None
    """None for a pipe."""
    tag: bytes = bytes(8)
    receivers: int | None = None
    wait_s: float | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S
    rate_bps: float | None = None
    fixed_rate: bool = False
    min_rate_bps: float | None = None
    lockstep: bool = False
    keep: bool = True
    serve: bool = False
    key: Key | None = None
    datagram_bytes: int = STANDARD_DATAGRAM
    """The largest that the interface takes."""
    header_bytes: int = IPV4_HEADER_BYTES
    first_number: int = 0
    """Where serials and indices begin. Receivers assume nothing about it."""
    attributes: Attributes | None = None
    declared_size: int | None = None
    """The length that a pipe must turn out to have."""
    blocks: Blocks | None = None
    block_count: int = 0
    files: int | None = None
    """Of a tree."""
    framing: Framing | None = None
    is_endless: bool = False
    """The source runs until the sender is stopped, and waits for nobody."""
    unicast: bool = False
    secret: bytes = field(default=b"", repr=False)
    """Random, and known to nobody else. The cookies of `unicast` are made from it."""

    @property
    def latency_s(self) -> float | None:
        return self.framing.latency_s if self.framing else None

    @property
    def is_open(self) -> bool:
        """Viewers come and go, and the source is read whether there are any or not."""
        return self.is_endless or self.latency_s is not None

    @property
    def standard_bytes(self) -> int:
        """The largest datagram that is no jumbo frame."""
        return min(self.datagram_bytes, STANDARD_DATAGRAM + IPV4_HEADER_BYTES - self.header_bytes)

    @property
    def largest_bytes(self) -> int:
        """The largest datagram worth trying.

        Lockstep uses no jumbo frames, so that an experiment counts the same packets on every interface.
        """
        is_jumbo_apt = not self.lockstep and (self.rate_bps or _JUMBO_BPS) >= _JUMBO_BPS
        return self.datagram_bytes if is_jumbo_apt else self.standard_bytes


@dataclass(frozen=True, slots=True)
class ReceiverSettings:
    label: str
    identity: bytes = bytes(8)
    name: str | None = None
    timeout_s: float | None = None
    """Unless given, the wait for a sender is without limit, and a running one may be silent for the default."""
    patient: bool = False
    """The wait for a sender is without limit whatever the timeout."""
    live: bool = False
    key: Key | None = None
    datagram_bytes: int = STANDARD_DATAGRAM
    """The largest that the interface takes."""
    buffer_bytes: int = 3 << 20
    """What the system lets the socket hold while the receiver is busy."""
    buffer_packets: int = 1280
    """The standard datagrams that can wait unread. A driver may hold more than its socket does."""
    ignored: frozenset[int] = frozenset()
    """Transfers that an earlier receiver of the same daemon has dealt with."""
    reads_records: bool = True
    """Otherwise it takes only plain streams, without records or frames, as version 0.1.0 does."""
    writes_file: bool = False
    senders: tuple[Address, ...] = ()
    """If given, it takes only a transfer that is offered at one of these."""
    likely_senders: tuple[Address, ...] = ()
    """Where that host's sender may be, if the port that was given is wrong."""


def packets_in(buffer_bytes: int) -> int:
    """The standard datagrams that a socket buffer holds for certain.

    Linux charges 2,304 bytes for each. A sixteenth of the buffer is left for control datagrams.
    """
    return min(0xFFFF, buffer_bytes * 15 // 16 // 2304)
