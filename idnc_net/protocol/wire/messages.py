"""What the two sides say to each other. docs/protocol.md specifies the bytes.

The messages made by the thousand a second are not frozen, which would make them several times as slow to build.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple


class Coded(NamedTuple):
    """The XOR of several packets, and of their lengths."""

    serial: int
    indices: Sequence[int]
    length: int
    payload: bytes


@dataclass(frozen=True, slots=True)
class Attributes:
    """What a file's copy keeps besides its bytes."""

    mode: int
    """The nine permission bits."""
    mtime_ns: int | None


PRIVATE = Attributes(0o600, None)
"""Stands for attributes that are not told: the copy is for its owner alone."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """What tells a transfer from another of the same name."""

    is_alone: bool = False
    """Its sender has listened, and heard no other."""
    sha256: bytes | None = None
    """Of the whole file, once it has been asked for."""


@dataclass(frozen=True, slots=True)
class Blocks:
    """The offer of a source as hashed blocks."""

    block_bytes: int
    """A power of two."""
    stored_bytes: int
    """What the source takes on its disk, which is less than its size if it is sparse."""
    is_tree: bool = False


@dataclass(frozen=True, slots=True)
class Framing:
    """Of a pipe whose packets begin with a frame."""

    has_messages: bool = False
    """Their boundaries are to be kept."""
    latency_s: float | None = None
    """What cannot arrive within this time is skipped."""


@dataclass(frozen=True, slots=True)
class Tally:
    """How a framed stream has fared at one receiver. The counts are of packets."""

    repaired: int = 0
    skipped: int = 0
    wait_us: int = 0
    """How much later than the quickest one its packets have lately been passed on."""


@dataclass(frozen=True, slots=True)
class Announce:
    """A transfer on offer. It is the sender's heartbeat too."""

    name: str
    filename: str
    size: int | None
    """None for a pipe, which cannot be replayed."""
    tag: bytes
    """Eight bytes that stay the same when a sender restarts on the same file."""
    datagram_bytes: int
    heartbeat_ms: int
    offers_blake3: bool = False
    jumbo_bytes: int = 0
    """A larger datagram than `datagram_bytes` that the sender would use, if there is one."""
    attributes: Attributes | None = None
    declared_size: int | None = None
    """The length that a pipe must turn out to have."""
    comparison: Comparison | None = None
    blocks: Blocks | None = None
    offers_unicast: bool = False
    framing: Framing | None = None

    @property
    def may_skip(self) -> bool:
        return self.framing is not None and self.framing.latency_s is not None

    @property
    def length(self) -> int | None:
        """Of the whole stream, if that is known ahead."""
        return self.declared_size if self.size is None else self.size


@dataclass(frozen=True, slots=True)
class Sizer:
    """Padding, by which a receiver learns the largest datagram that reaches it."""

    datagram_bytes: int


@dataclass(frozen=True, slots=True)
class End:
    first: int
    """The index at which the pass began, which names the pass."""
    length: int
    crc: int
    sha256: bytes
    blake3: bytes | None = None
    root: bytes | None = None
    """The hash of the blocks' hashes."""


@dataclass(slots=True)
class Probe:
    """Shows a loss that no later packet would."""

    serial: int
    """The next serial: all below it have been sent."""
    head: int
    """The next index: all below it have been sent."""
    asked: int = 0
    """The slots that must report, as a bitset."""
    idle: bool = False
    """Nothing else is coming, so whoever lacks a packet should say so."""
    end: End | None = None


class Verdict(IntEnum):
    WAIT = 1
    GO = 2
    DONE = 3
    REFUSED = 4


class Reason(IntEnum):
    NONE = 0
    LATE = 1
    UNHEARD = 2
    SLOW = 3
    BLACK_HOLE = 4
    FULL = 5


@dataclass(frozen=True, slots=True)
class Order:
    """What one receiver is to do. The fields after `reason` matter with GO alone."""

    receiver: int
    number: int
    verdict: Verdict
    reason: Reason = Reason.NONE
    slot: int = 0
    group_size: int = 0
    first: int = 0
    index: int = 0
    """The first packet that this receiver needs."""
    skip: int = 0
    """The bytes of that packet that it has already."""
    offset: int = 0
    """Where in the stream the rest of that packet belongs."""
    crc: int = 0
    """For a live receiver, the CRC-32 of the stream before `offset`."""
    payload_bytes: int = 0
    live: bool = False
    keep: bool = False
    tell_kept: bool = False
    records: bool = False
    """The pass is made of records, and is no plain stream."""
    wants_at: int = 0
    """With any verdict: the sender has so many bytes of this receiver's wants. It may rise under one number."""


@dataclass(frozen=True, slots=True)
class Orders:
    orders: Sequence[Order]


class Ending(IntEnum):
    FINISHED = 1
    FAILED = 2
    STOPPED = 3


@dataclass(frozen=True, slots=True)
class Bye:
    ending: Ending
    cause: str = ""
    is_for_plain: bool = False
    """It is meant only for the receivers that cannot read records. For the others the transfer goes on."""


class Phase(IntEnum):
    KNOCKING = 1
    PREPARING = 2
    READY = 3
    VERIFIED = 4
    FAILED = 5
    LEFT = 6


@dataclass(frozen=True, slots=True)
class Holding:
    """What a receiver adds to its status if it stores blocks in any order."""

    found_bytes: int
    """Of those that it holds, so many were in its output already."""
    wants_bytes: int = 0
    at: int = 0
    piece: bytes = b""
    """When it is ready: the length of its packed wants, and a piece of them with its place."""


@dataclass(frozen=True, slots=True)
class Status:
    """Where a receiver stands, whenever it is not taking data."""

    order: int
    """The number of the last order that it got."""
    phase: Phase
    identity: bytes
    """Eight bytes that stay the same when a receiver restarts with the same output."""
    label: str
    live: bool = False
    datagram_bytes: int = 0
    """The largest that reaches it, or 0 until it knows."""
    buffer_packets: int = 0
    length: int = 0
    digest: bytes = bytes(32)
    """The hash of the `length` bytes that it holds."""
    cause: str = ""
    uses_blake3: bool = False
    """Otherwise the hash is SHA-256."""
    buffer_bytes: int = 0
    """The socket buffer that its system granted, or 0 if it does not say."""
    is_inquiry: bool = False
    """It would not join. It has heard another transfer of this name, of `length` bytes."""
    reads_records: bool = False
    holding: Holding | None = None
    """With this, `length` counts the bytes that it holds anywhere, and `digest` is the root once it is verified."""
    is_pinned: bool = False
    """It was told which sender to take, so another of the same name cannot mislead it."""
    tally: Tally | None = None
    """If it has skipped any packet, VERIFIED means only that it has reached the end."""


@dataclass(slots=True)
class Report:
    """A receiver's whole state in a pass, so that a lost, repeated or late report does no harm."""

    order: int
    next: int
    """The in-order point: it holds every packet below."""
    room: int
    """It can take packets below `next + room`."""
    span: int
    missing: int
    """Bit j: packet `next + j` is missing, for j below `span`. Nothing is held past that, unless `cut`."""
    serial: int
    """It covers the transmissions below this serial."""
    timed: int = 0
    """The last transmission received was `serial - timed`, `held_us` ago. 0 if there is none."""
    held_us: int = 0
    received: int = 0
    gaps: int = 0
    unusable: int = 0
    """These three count from the start of the pass, modulo 2**32."""
    cut: bool = False
    kept: Sequence[int] = ()
    """The XORs that it keeps, each as `serial` less the XOR's serial."""
    tally: Tally | None = None
    overflows: bool = False
    """Its socket is small, and has lately dropped enough to slow the transfer."""


@dataclass(frozen=True, slots=True)
class Ask:
    """A receiver's question to one sender. It is answered with an `Offer`."""

    datagram_bytes: int
    cookie: bytes = b""
    """Of the latest offer, which came `held_us` ago."""
    is_deaf: bool = False
    """It does not hear the multicast."""
    held_us: int = 0
    sized_bytes: int = 0
    """Of all the sizers that have reached it by unicast, modulo 2**32."""


@dataclass(frozen=True, slots=True)
class Offer:
    receiver: int
    cookie: bytes = b""
    offers_unicast: bool = False
    is_direct: bool = False
    """This receiver is being served by unicast."""
    is_urgent: bool = False
    """The cookie is to be echoed at once."""
    unaddressed: int = 0
    """The transmissions of its pass that were not sent its way, and so are no losses."""
    group: str = ""
    source: str = ""
    name: str = ""
    """These three are given only to a receiver that does not know the transfer yet."""


Control = Announce | Sizer | Probe | Orders | Bye | Offer
Feedback = Status | Report | Ask


class Malformed(Exception):
    """A datagram that is to be counted under this reason and dropped. The peer's mistake, not a caller's."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason
