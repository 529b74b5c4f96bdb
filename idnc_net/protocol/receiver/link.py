"""A receiver's tie to one sender: whether it is alive, its latest order, and how large a datagram arrives."""

from __future__ import annotations

from enum import Enum, auto

from idnc_net.protocol.events import Address, Notice
from idnc_net.protocol.receiver.discovery import Candidate
from idnc_net.protocol.wire.limits import MIN_DATAGRAM
from idnc_net.protocol.wire.messages import Bye, Malformed, Order, Sizer

# Of the smallest. At any loss, under 1 in 4,000 hears so many and no larger one that fits.
_ENOUGH_SIZERS = 12
_ENOUGH_STANDARD_SIZERS = 5  # each follows a jumbo one. A wrong verdict here only costs some speed

_MOVED_S = 0.5  # so that a replay from elsewhere cannot draw the feedback away from an address that is heard


class Presence(Enum):
    """What the receiver knows of its sender."""

    RUNNING = auto()
    STOPPED = auto()
    """It has said that it was stopped. Another may take its place."""
    GONE = auto()
    """It has had its last word, and needs no answer."""
    CUT_OFF = auto()
    """One side no longer hears the other. Joining again might mend that."""


class Link:
    def __init__(self, candidate: Candidate, order: Order, number: int, own_bytes: int, now: float) -> None:
        """`own_bytes` is the largest datagram that this host's interface takes."""
        assert candidate.announce
        self.codec, self.address, self.announce = candidate.codec, candidate.address, candidate.announce
        self.order, self.ordered_at, self._remind_after_s = order, now, 10.0
        self.heartbeat_s = min(1.0, self.announce.heartbeat_ms / 1000)
        self.heard_at = self._sized_at = self._addressed_at = self._accepted_at = now
        self.presence = Presence.RUNNING
        self.bye: Bye | None = None
        """One that came when this receiver seemed to have everything."""
        self.has_missed_some = False
        """The latest silence was a break in the path, through which the sender went on."""
        self._number = number
        self._hoped_bytes = max(self.announce.datagram_bytes, min(own_bytes, self.announce.jumbo_bytes))
        self._largest = self._sizers = self._standard_sizers = 0

    @property
    def is_over(self) -> bool:
        return self.presence in (Presence.GONE, Presence.CUT_OFF)

    @property
    def can_resume(self) -> bool:
        """A receiver that has lost its sender, or been dropped by it, can go on when they meet again."""
        return self.announce.size is not None or self.announce.may_skip

    @property
    def datagram_bytes(self) -> int:
        """The largest that arrives, or 0 until that is known."""
        has_heard_enough = self._sizers >= _ENOUGH_SIZERS or self._standard_sizers >= _ENOUGH_STANDARD_SIZERS
        return self._largest if self._largest >= self._hoped_bytes or has_heard_enough else 0

    def is_black_hole(self, after_s: float) -> bool:
        """The sender has been heard for this long, and not even the smallest of its sizers has."""
        return not self.datagram_bytes and self.heard_at - self._sized_at > after_s

    def reminders(self, now: float) -> list[Notice]:
        """For a receiver that waits for a pass."""
        if now - self.ordered_at < self._remind_after_s:
            return []
        self._remind_after_s *= 4
        return [Notice("info", "waiting for the sender, which gathers receivers or serves others")]

    def accept(self, number: int, address: Address, now: float) -> None:
        """Control datagrams hold state, so one that is not the newest is of no use, and may be a replay."""
        if number <= self._number:
            raise Malformed("stale")
        if now - self._accepted_at > _MOVED_S:
            self.has_missed_some = number > self._number + 1 and address == self.address
        if self.announce.may_skip and self.presence is Presence.STOPPED:  # it was only cut off
            self.presence = Presence.RUNNING
        self._number, self.heard_at, self._accepted_at = number, now, now
        if address == self.address or now - self._addressed_at > _MOVED_S:
            self.address, self._addressed_at = address, now

    def measure(self, sizer: Sizer) -> None:
        if sizer.datagram_bytes >= MIN_DATAGRAM:
            self._largest = max(self._largest, sizer.datagram_bytes)
        self._standard_sizers += sizer.datagram_bytes == self.announce.datagram_bytes
        if sizer.datagram_bytes == MIN_DATAGRAM:
            self._sizers, self._sized_at = self._sizers + 1, self.heard_at

    def measure_afresh(self) -> None:
        self._largest = self._sizers = self._standard_sizers = 0
        self._sized_at = self.heard_at
