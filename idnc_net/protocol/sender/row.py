"""One receiver's row of the live feedback matrix.

Invariants: `wants` and `held` are disjoint bitsets whose bit 0 is packet `next`. A sent packet in neither is in
flight. `next` and `serial` never go back.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from idnc_net.coding.matrix import has_bit, ones, rebased
from idnc_net.protocol.rate.arrival import Arrival
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.wire.buffers import Address
from idnc_net.protocol.wire.limits import MAX_WINDOW
from idnc_net.protocol.wire.messages import Malformed, Report, Tally

_MEMORY = 2000  # transmissions over which ε is averaged: about ±0.7 points at 10% loss
_TIMED_GAP_S = 0.002  # small sockets make for reports far more often than rate control has use for
_IDLE_TIMED_GAP_S = 0.03  # so do the losses of a stream that the sender keeps up with
_WRAP = 1 << 32


class Row:
    # A large group's rows are scanned after every batch of reports, and slots are quicker to read.
    __slots__ = (
        "_false_gaps", "_gaps", "_recent_lost", "_recent_offered", "address", "buffer_packets", "covered",
        "erasure", "fed_at", "flights", "forgiven", "held", "kept", "limit", "next", "offered", "overflows",
        "path", "received", "serial", "slot", "socket_limit", "start", "tally", "unaddressed",
        "unaddressed_count", "unanswered", "unusable", "wants",
    )  # fmt: skip

    def __init__(self, slot: int, start: int, serial: int, buffer_packets: int, now: float) -> None:
        self.slot, self.buffer_packets, self.path = slot, buffer_packets, Path()
        self.start = self.next = self.covered = start
        """`covered`: the packets below it are accounted for by the last report."""
        self.limit = start + MAX_WINDOW
        self.serial, self.socket_limit = serial, serial + buffer_packets
        """The transmissions below the one are reported on, and those below the other fit its socket."""
        self.wants = self.held = self.unusable = 0
        self.flights: deque[tuple[int, int, int]] = deque()
        """The arguments of each `target` that no report covers yet."""
        self.kept: Sequence[int] = ()
        self.erasure = 0.0
        self.offered = self.received = 0
        self.unanswered = 0
        """Transmissions since it last received one, which was reported at `fed_at`."""
        self.fed_at = now
        self.address: Address | None = None
        """Where it is sent its own copies, if it is."""
        self.unaddressed: deque[int] = deque()
        """The serials of repairs that were not sent its way, and that no report covers yet."""
        self.unaddressed_count = 0
        self.tally: Tally | None = None
        self.overflows = False
        self.forgiven = start
        """With a latency: it is owed no repair of the packets below this one."""
        self._gaps = self._false_gaps = 0
        self._recent_offered = self._recent_lost = 0.0

    def update(self, report: Report, history: History, head: int, arrived: float) -> Arrival | None:
        """Returns the transmission that the report timed, if it timed a new one."""
        if report.serial > history.serial or report.next + report.span > max(head, self.start):
            raise Malformed("out of range")
        if report.serial < self.serial or report.next < self.next:
            return None
        arrival = self._measure(report, history, arrived)
        self.next, self.serial, self.unusable = report.next, report.serial, report.unusable
        self.limit, self.socket_limit = report.next + report.room, report.serial + self.buffer_packets
        self.tally, self.overflows = report.tally, report.overflows
        self.kept = report.kept and [report.serial - back for back in report.kept]
        self.covered = max(report.next, history.head_after(report.serial))
        self.held = report.span and ones(report.span) ^ report.missing
        known = min(self.covered - self.next, report.span) if report.cut else self.covered - self.next
        self.wants = known and ones(known) & ~self.held
        while self.flights and self.flights[0][0] < report.serial:
            self.flights.popleft()
        for _, low, packets in self.flights:
            self.wants &= ~rebased(packets, low, self.next)
        return arrival

    @property
    def is_measured(self) -> bool:
        """Its erasure rate rests on enough transmissions to be compared."""
        return self.offered >= _MEMORY / 4

    def change_path(self, address: Address | None) -> None:
        """What was measured of the old one says nothing of the new."""
        self.address, self.path, self.unanswered = address, Path(), 0
        self.erasure = self._recent_offered = self._recent_lost = 0.0

    def holds(self, index: int) -> bool:
        return index < self.next or has_bit(self.held, index - self.next)

    def target(self, serial: int, low: int, packets: int = 1) -> None:
        """Repairs up to this serial are meant to give it a bitset of packets, whose bit 0 is packet `low`."""
        self.flights.append((serial, low, packets))
        self.wants &= ~rebased(packets, low, self.next)

    def wants_between(self, low: int, high: int) -> int:
        return rebased(self.wants, self.next, low) & ones(high - low)

    def has_between(self, low: int, high: int, presume: bool) -> int:
        """With `presume`, a packet in flight counts as had."""
        has = (
            ~self.wants_between(low, high)
            if presume
            else rebased(self.held, self.next, low) | ones(self.next - low)
        )
        return has & ones(high - low) & ~ones(min(self.start, high) - low)

    def _measure(self, report: Report, history: History, arrived: float) -> Arrival | None:
        offered = report.serial - self.serial
        received = (report.received - self.received) % _WRAP
        # A reordered packet is counted after its serial was, so the count may run ahead of one report's serials.
        if received > offered + MAX_WINDOW:
            raise Malformed("out of range")
        previous = -2
        while self.unaddressed and self.unaddressed[0] < report.serial:
            self._false_gaps += self.unaddressed[0] > previous + 1
            previous, offered = self.unaddressed.popleft(), offered - 1
            self.unaddressed_count += 1
        self.offered += offered
        self.received += received
        self._gaps += (report.gaps - self._gaps) % _WRAP
        if received or not self.unanswered:
            self.fed_at = arrived
        self.unanswered = 0 if received else self.unanswered + offered
        fade = _MEMORY / (_MEMORY + offered)
        self._recent_offered = self._recent_offered * fade + offered
        self._recent_lost = self._recent_lost * fade + offered - received
        self.erasure = min(0.99, max(0.0, self._recent_lost) / (self._recent_offered + 1))
        serial = report.serial - report.timed
        if not (received and report.timed and (sent := history.find(serial))):
            return None
        if latest := self.path.latest:
            gap_s = _IDLE_TIMED_GAP_S if sent.idles > latest.idles + 1 else _TIMED_GAP_S
            if sent.time < latest.sent_at + gap_s:
                return None
        place = serial - sent.serial + 1
        return Arrival(
            sent_at=sent.time,
            rtt_s=max(0.0, arrived - report.held_us / 1e6 - sent.time),
            wire_bytes=sent.bytes_before + place * sent.bytes_each,
            paced_s=sent.paced_before_s + place * sent.paced_each_s,
            idles=sent.idles,
            offered=self.offered - report.timed,
            received=self.received,
            gaps=max(0, self._gaps - self._false_gaps),
        )
