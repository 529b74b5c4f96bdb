"""When a receiver reports, and what.

On a stream a gap is reported at once. Bulk data is reported at intervals, which grow with the group. Either way a
receiver keeps to its turn, so that the whole group's reports a second are bounded. cadence.py has those figures.
"""

from __future__ import annotations

from math import inf

from idnc_net.coding.matrix import ones
from idnc_net.protocol.cadence import BULK_GAP_S, BULK_SERIALS, thinning, turn_s
from idnc_net.protocol.receiver.intake import Intake
from idnc_net.protocol.wire.bodies import LONGEST_REPORT_PREFIX
from idnc_net.protocol.wire.limits import MAX_KEPT_REPORTED
from idnc_net.protocol.wire.messages import Order, Probe, Report

_SAVED_TURNS, _GROUP_SAVED_TURNS = (
    8,
    256,
)  # reports that may follow each other at once: of one receiver, and of all
_STREAM_GAP_S = 0.08  # between reports of a stream's progress
_WANTING_GAP_S = 0.008  # while a packet is missing, in case the last report was lost
# A wake-up costs a receiver as much as a few hundred packets do, so bulk data is left to gather in the socket.
_REST_PACKETS, _SHORTEST_REST_S, _LONGEST_REST_S = 64, 0.006, 0.04
_MOST_GATHERED = 1000
_SMALL_GROUP, _FIRST_REST_S, _LONGEST_CROWD_REST_S = 16, 0.025, 0.24
_WATCHED_S = 0.2  # for which a receiver that was asked to report keeps its rests short
_REPORT_BYTES = 1359  # the way back has not been tested for jumbo frames
_OVERFLOW_SHARE = 0.02
_WRAP = 1 << 32


class Reporter:
    def __init__(
        self, order: Order, intake: Intake, buffer_packets: int, size: int | None, now: float
    ) -> None:
        """`size` is that of a file."""
        self.reported_at = now
        self._order, self._intake = order, intake
        self._slot_s, self._clocked = 0.0, (0, now)
        self._overflows, self._received_before = False, 0
        self._probed_serial = self._probed_head = -1
        self._reported_serial, self._reported_limit = 0, intake.limit
        self._gathered = max(4, min(_MOST_GATHERED, buffer_packets // 2))
        """What may wait unread, or unreported, while the sender goes on."""
        self._thinning, self._turn_s = thinning(order.group_size, intake.window), turn_s(order.group_size)
        self._saved_s = self._turn_s * max(
            1, min(_SAVED_TURNS, _GROUP_SAVED_TURNS // max(1, order.group_size))
        )
        # Each starts at its own place in the first turn, which keeps a large group's reports apart from then on.
        self._place = order.slot / max(1, order.group_size) % 1
        self._turn_at = now + self._place * self._turn_s
        self.due = self._turn_at
        """When a report that must not wait for the next datagram gets its turn, if there is one."""
        self._asked_at = now if order.group_size <= _SMALL_GROUP else -inf
        self._began, crowding = now, max(1, order.group_size / _SMALL_GROUP - 1)
        self._longest_rest_s = min(_LONGEST_CROWD_REST_S, crowding * _LONGEST_REST_S)
        self._last_index = inf if size is None else order.index + (size - order.offset) / order.payload_bytes
        self._first_rest_s = _FIRST_REST_S if size is not None and crowding > 1 else 0.0
        """Until the pace is known. A crowd that shares a host would else spend its first second on waking up."""

    def loss(self, unaddressed: int) -> float:
        """So many transmissions were not sent its way."""
        intake = self._intake
        offered = intake.serial - intake.first_serial - unaddressed
        return max(0.0, 1 - intake.received / offered) if offered > 0 else 0.0

    def note_overflow(self, dropped: int) -> None:
        """By a small socket, since the last call."""
        self._overflows = dropped > _OVERFLOW_SHARE * (self._intake.received - self._received_before)
        self._received_before = self._intake.received

    def probed(self, probe: Probe, now: float) -> None:
        intake = self._intake
        intake.note_sent(probe.serial)
        is_news = probe.head > max(self._probed_head, intake.head)
        if intake.next >= probe.head:
            intake.gap = False
        elif probe.idle and (intake.gap or is_news or probe.serial == self._probed_serial):
            self.due = self._turn_at
        if probe.asked >> self._order.slot & 1:
            self.due, self._asked_at = self._turn_at, now
        if probe.idle:
            intake.idle_serial = probe.serial
        self._probed_serial, self._probed_head = probe.serial, probe.head

    def is_due(self, now: float) -> bool:
        if now < self._turn_at:
            return False
        intake = self._intake
        fresh = intake.serial - (self._reported_serial or intake.first_serial)
        if self.due < inf or intake.limit - self._reported_limit >= intake.window // 4:
            return True
        if intake.serial - intake.idle_serial < BULK_SERIALS:
            gap_s = _WANTING_GAP_S if intake.next < intake.head else _STREAM_GAP_S
            if intake.received < BULK_SERIALS and now - self._asked_at < _WATCHED_S:
                gap_s = _WANTING_GAP_S
            return fresh > 0 and (intake.gap or fresh >= self._gathered or now - self.reported_at >= gap_s)
        # Early reports come sooner, since the rate has yet to be found.
        if fresh < min(self._thinning, intake.received * (1 + self._place) / 3):
            return False
        return fresh >= self._gathered or now - self.reported_at >= BULK_GAP_S

    def report(self, now: float) -> Report:
        intake, order, held = self._intake, self._order, self._intake.held
        span = min(held.bit_length(), 8 * (min(order.payload_bytes, _REPORT_BYTES) - LONGEST_REPORT_PREFIX))
        timed = intake.serial - intake.after_newest + 1 if intake.received else 0
        kept = (
            [intake.serial - coded.serial for coded in intake.kept][-MAX_KEPT_REPORTED:]
            if order.tell_kept
            else ()
        )
        self.due, intake.gap = inf, False
        if intake.serial >= self._clocked[0] + BULK_SERIALS:
            self._slot_s = (now - self._clocked[1]) / (intake.serial - self._clocked[0])
            self._clocked, intake.usual_silence_s = (intake.serial, now), 2 * self._gathered * self._slot_s
        self.reported_at, self._reported_serial, self._reported_limit = now, intake.serial, intake.limit
        self._turn_at = max(self._turn_at, now - self._saved_s) + self._turn_s
        return Report(
            order.number,
            intake.next,
            intake.limit - intake.next,
            span,
            ~held & ones(span),
            intake.serial,
            timed if timed < 1 << 16 else 0,
            min(_WRAP - 1, max(0, round((now - intake.newest_at) * 1e6))),
            intake.received % _WRAP,
            intake.gaps % _WRAP,
            intake.unusable % _WRAP,
            span < held.bit_length(),
            [back for back in kept if back < 1 << 16],
            overflows=self._overflows,
        )

    @property
    def is_bulk(self) -> bool:
        """The sender has a backlog: it has not shown lately that it had nothing to send."""
        return self._intake.serial - self._intake.idle_serial >= BULK_SERIALS

    def rest_s(self, now: float) -> float:
        """How long datagrams may gather in the socket, so that one wake-up handles many."""
        # A long silence may end with all that was held back, as on Wi-Fi, so the socket is then read at once.
        intake = self._intake
        if not (self._slot_s or intake.idle_serial):
            return self._first_rest_s
        if intake.serial - intake.idle_serial < BULK_SERIALS or now < intake.alert_until:
            return 0.0
        # In a young pass the rate may leap and overflow the socket. At a file's end the last repairs would wait.
        left_s = (self._last_index - intake.head) * self._slot_s if self._slot_s else inf
        longest_s = min(self._longest_rest_s, max(_LONGEST_REST_S, min(left_s, (now - self._began) / 3)))
        if now - self._asked_at < _WATCHED_S:
            longest_s = BULK_GAP_S
        wanted_s = min(
            longest_s, max(_SHORTEST_REST_S, max(_REST_PACKETS, self._thinning / 2) * self._slot_s)
        )
        rest_s = min(wanted_s, self._gathered * self._slot_s)
        return rest_s if rest_s >= _SHORTEST_REST_S / 2 else 0.0  # timers are too coarse for less
