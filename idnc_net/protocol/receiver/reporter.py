"""Which transmissions a receiver has seen, and when it reports.

On a stream a gap is reported at once. Bulk data is reported at intervals, which grow with the group. Either way a
receiver keeps to its turn, so that the whole group's reports a second are bounded. cadence.py has those figures.
"""

from __future__ import annotations

from math import inf

from idnc_net.coding.matrix import has_bit, ones
from idnc_net.protocol.cadence import BULK_GAP_S, thinning, turn_s
from idnc_net.protocol.receiver.decoder import Decoder
from idnc_net.protocol.wire.bodies import LONGEST_REPORT_PREFIX
from idnc_net.protocol.wire.limits import MAX_KEPT_REPORTED
from idnc_net.protocol.wire.messages import Malformed, Order, Probe, Report

_SAVED_TURNS, _GROUP_SAVED_TURNS = (
    8,
    256,
)  # reports that may follow each other at once: of one receiver, and of all
_STREAM_GAP_S = 0.08  # between reports of a stream's progress
_WANTING_GAP_S = 0.008  # while a packet is missing, in case the last report was lost
_REMEMBERED = 4096  # serials, against duplicates and replays
_REMEMBERED_MASK = (1 << _REMEMBERED) - 1
_BULK_SERIALS = 128
# A wake-up costs a receiver as much as a few hundred packets do, so bulk data is left to gather in the socket.
_REST_PACKETS, _SHORTEST_REST_S, _LONGEST_REST_S = 64, 0.006, 0.04
_MOST_GATHERED = 1000
_SMALL_GROUP, _LONGEST_CROWD_REST_S = 16, 0.16
_WATCHED_S = 0.2  # for which a receiver that was asked to report keeps its rests short
_REPORT_BYTES = 1359  # the way back has not been tested for jumbo frames
_OVERFLOW_SHARE = 0.02
_WRAP = 1 << 32


class Reporter:
    def __init__(self, order: Order, decoder: Decoder, buffer_packets: int, now: float) -> None:
        self.reported_at = now
        self.received = 0
        self.serial = 0
        """All below it have been sent, to this receiver's knowledge."""
        self._order, self._decoder = order, decoder
        self._first_serial: int | None = None
        self._newest, self._newest_at = -1, now
        self._unseen = 0
        """Bit j: serial `_newest - j` has not arrived."""
        self._gaps = 0
        self.gap = False
        """A transmission was lost since the last report, and may have held a packet that is needed."""
        self._slot_s, self._clocked = 0.0, (0, now)
        self._alert_until = now
        """A long silence may end with all that was held back, as on Wi-Fi, so the socket is then read at once."""
        self.idle_serial = 0
        self._urgent = True
        self._overflows, self._received_before = False, 0
        self._probed_serial = self._probed_head = -1
        self._reported_serial, self._reported_limit = 0, decoder.limit
        self._gathered = max(4, min(_MOST_GATHERED, buffer_packets // 2))
        """What may wait unread, or unreported, while the sender goes on."""
        self._thinning, self._turn_s = thinning(order.group_size, decoder.window), turn_s(order.group_size)
        self._saved_s = self._turn_s * max(
            1, min(_SAVED_TURNS, _GROUP_SAVED_TURNS // max(1, order.group_size))
        )
        # Each starts at its own place in the first turn, which keeps a large group's reports apart from then on.
        self._place = order.slot / max(1, order.group_size) % 1
        self._turn_at = now + self._place * self._turn_s
        self._asked_at = now if order.group_size <= _SMALL_GROUP else -inf

    def loss(self, unaddressed: int) -> float:
        """So many transmissions were not sent its way."""
        offered = 0 if self._first_serial is None else self.serial - self._first_serial - unaddressed
        return max(0.0, 1 - self.received / offered) if offered > 0 else 0.0

    def note_overflow(self, dropped: int) -> None:
        """By a small socket, since the last call."""
        self._overflows = dropped > _OVERFLOW_SHARE * (self.received - self._received_before)
        self._received_before = self.received

    def saw(self, serial: int, count: int, arrived: float) -> None:
        """Note consecutive transmissions, of which at least one must be new."""
        last = serial + count - 1
        if serial > self._newest:
            if self._unseen or serial > self._newest + 1:
                skipped = serial - self._newest - 1
                unseen = ((self._unseen + 1) << skipped) - 1 if skipped < _REMEMBERED else _REMEMBERED_MASK
                self._unseen = unseen << count & _REMEMBERED_MASK
            if (silence_s := arrived - self._newest_at) > 2 * self._gathered * self._slot_s:
                self._alert_until = arrived + silence_s
            self._newest, self._newest_at = last, arrived
            self.received += count
            if serial == self.serial and self._first_serial is not None:
                self.serial += count
            else:
                self._advance(serial, last + 1)
            return
        old = min(last, self._newest)
        late = self._unseen & (ones(old - serial + 1) << min(self._newest - old, _REMEMBERED))
        self._unseen ^= late
        self.received += late.bit_count()
        if last > old:
            self.saw(old + 1, last - old, arrived)
        elif not late:
            raise Malformed("stale")

    def probed(self, probe: Probe, now: float) -> None:
        self._advance(probe.serial, probe.serial)
        is_news = probe.head > max(self._probed_head, self._decoder.head)
        if self._decoder.next >= probe.head:
            self.gap = False
        elif probe.idle and (self.gap or is_news or probe.serial == self._probed_serial):
            self._urgent = True
        if has_bit(probe.asked, self._order.slot):
            self._urgent, self._asked_at = True, now
        if probe.idle:
            self.idle_serial = probe.serial
        self._probed_serial, self._probed_head = probe.serial, probe.head

    @property
    def due(self) -> float:
        """When a report that must not wait for the next datagram gets its turn."""
        return self._turn_at if self._urgent else inf

    def is_due(self, now: float) -> bool:
        decoder, fresh = self._decoder, self.serial - self._reported_serial
        if now < self._turn_at:
            return False
        if self._urgent or decoder.limit - self._reported_limit >= decoder.window // 4:
            return True
        if not self.is_bulk:
            gap_s = _WANTING_GAP_S if decoder.next < decoder.head else _STREAM_GAP_S
            if self.received < _BULK_SERIALS and now - self._asked_at < _WATCHED_S:
                gap_s = _WANTING_GAP_S
            return fresh > 0 and (self.gap or fresh >= self._gathered or now - self.reported_at >= gap_s)
        # Early reports come sooner, since the rate has yet to be found.
        if fresh < min(self._thinning, self.received * (1 + self._place) / 3):
            return False
        return fresh >= self._gathered or now - self.reported_at >= BULK_GAP_S

    def report(self, now: float) -> Report:
        decoder, order = self._decoder, self._order
        span = min(
            decoder.held.bit_length(), 8 * (min(order.payload_bytes, _REPORT_BYTES) - LONGEST_REPORT_PREFIX)
        )
        timed = self.serial - self._newest if self.received else 0
        kept = (
            [self.serial - serial for serial in decoder.kept][-MAX_KEPT_REPORTED:] if order.tell_kept else ()
        )
        self._urgent = self.gap = False
        if self.serial >= self._clocked[0] + _BULK_SERIALS:
            self._slot_s = (now - self._clocked[1]) / (self.serial - self._clocked[0])
            self._clocked = self.serial, now
        self.reported_at, self._reported_serial, self._reported_limit = now, self.serial, decoder.limit
        self._turn_at = max(self._turn_at, now - self._saved_s) + self._turn_s
        return Report(
            order.number,
            decoder.next,
            decoder.limit - decoder.next,
            span,
            ~decoder.held & ones(span),
            self.serial,
            timed if timed < 1 << 16 else 0,
            min(_WRAP - 1, max(0, round((now - self._newest_at) * 1e6))),
            self.received % _WRAP,
            self._gaps % _WRAP,
            decoder.unusable % _WRAP,
            span < decoder.held.bit_length(),
            [back for back in kept if back < 1 << 16],
            overflows=self._overflows,
        )

    @property
    def is_bulk(self) -> bool:
        """The sender has a backlog: it has not shown lately that it had nothing to send."""
        return self.serial - self.idle_serial >= _BULK_SERIALS

    def rest_s(self, now: float) -> float:
        """How long datagrams may gather in the socket, so that one wake-up handles many."""
        if not self.is_bulk or now < self._alert_until:
            return 0.0
        longest_s = min(
            _LONGEST_CROWD_REST_S, _LONGEST_REST_S * max(1, self._order.group_size / _SMALL_GROUP / 2)
        )
        if now - self._asked_at < _WATCHED_S:
            longest_s = BULK_GAP_S
        wanted_s = min(
            longest_s, max(_SHORTEST_REST_S, max(_REST_PACKETS, self._thinning / 2) * self._slot_s)
        )
        rest_s = min(wanted_s, self._gathered * self._slot_s)
        return rest_s if rest_s >= _SHORTEST_REST_S / 2 else 0.0  # timers are too coarse for less

    def _advance(self, serial: int, after: int) -> None:
        if self._first_serial is None:
            self._first_serial = self._reported_serial = self.serial = serial
            self.gap = True
        if serial > self.serial:
            self._gaps += 1
            self.gap = True
        self.serial = max(self.serial, after)
