"""Flow control: how far the sender may run ahead of its receivers, whatever the rate.

New packets must fit every receiver's room. Transmissions that a receiver has not reported on must fit its socket and
the path, or else be no more than its turn to report leaves unreported.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from math import ceil

from idnc_net.protocol.cadence import BULK_GAP_S, thinning, turn_s
from idnc_net.protocol.sender.least import Least
from idnc_net.protocol.sender.row import Row

_REVIEW_S = 0.05
_FIRST_PACKETS, _FEWEST_FIRST_PACKETS, _OPENING = 192, 48, 8
# What waits in a socket is not on the way. So much of the least round trip is spent in the hosts, and so much of the
# usual one may be the time that the sender itself took over a batch.
_HOSTS_S, _SENDING_S = 0.0002, 0.005


class Flow:
    def __init__(
        self, rows: Sequence[Row], first_serial: int, window: int, lockstep: bool, waits: bool
    ) -> None:
        """`rows` is the pass's own list. Unless it `waits`, no receiver limits anything."""
        self.index_limit = self.serial_limit = 0
        self.base = self.reported_serial = 0
        """Everyone has the packets below the one, and has reported on the transmissions below the other."""
        self.rtt_s = 0.0
        """The longest."""
        self.copies = 1
        """Of each transmission."""
        self.burst_packets = 0
        """The smallest socket holds so many."""
        self.report_packets = 0
        """The transmissions that are expected between one receiver's reports of bulk data."""
        self.blockers: list[Row] = []
        """The receivers for which the sender is waiting."""
        self._rows, self._window, self._lockstep = rows, window, lockstep
        self._first_serial, self._on_the_way, self._unreported = first_serial, 0, 0
        self._is_opening, self._does_wait, self._do_sockets_differ = True, waits, False
        self._review_at = self._waiting_since = self._ask_at = 0.0
        self._waits: defaultdict[Row, float] = defaultdict(float)
        self._points, self._limits, self._serials, self._socket_limits = Least(), Least(), Least(), Least()

    def note(self, row: Row) -> None:
        """It has joined or reported."""
        slot = row.slot
        self._points.put(slot, row.next)
        self._limits.put(slot, row.limit)
        self._serials.put(slot, row.serial)
        self._socket_limits.put(slot, row.socket_limit)

    def forget(self, row: Row) -> None:
        for least in (self._points, self._limits, self._serials, self._socket_limits):
            least.forget(row.slot)

    def refresh(self, packets_per_s: float, now: float, has_grown: bool) -> None:
        if has_grown or now >= self._review_at:
            self._review(packets_per_s, now)
        self.base, self.reported_serial = self._points.get(), self._serials.get()
        self.index_limit = min(self.base + self._window, self._limits.get())
        if not self._does_wait:
            self.index_limit = self.serial_limit = 1 << 63
        elif self._lockstep:
            self.serial_limit = self.reported_serial + 1
        else:
            limit = self.reported_serial + max(self.burst_packets, self._unreported)
            if self._do_sockets_differ:
                limit = max(limit, self._socket_limits.get())
            # At first nothing is known of the path, and it may carry a hundredth of the rate.
            opening = (
                self._first_serial
                + max(_FEWEST_FIRST_PACKETS, _FIRST_PACKETS // self.copies)
                + _OPENING * (self.reported_serial - self._first_serial)
            )
            self._is_opening = opening < limit + self._on_the_way
            self.serial_limit = min(limit + self._on_the_way, opening)

    def overdue(self, serial: int, now: float) -> list[Row]:
        """Those who would stop the sender within a round trip, as after lost reports, and should be asked at once."""
        allowed = max(self.burst_packets, self._unreported)
        soon = min(2 * self._on_the_way // 3, self._on_the_way // 3 + allowed // 2)
        if self.serial_limit - serial > soon or now < self._ask_at or self._is_opening:
            return []
        self._ask_at = now + self.rtt_s / 2
        return self._short_of(serial + soon - self._on_the_way)

    def wait(self, serial: int, head: int, now: float) -> None:
        """The sender has something to send, and may not."""
        self.go_on(now)
        is_out_of_serials, rows = serial >= self.serial_limit, self._rows
        if self._lockstep or self._is_opening:
            self.blockers = [row for row in rows if is_out_of_serials and row.serial == self.reported_serial]
        else:
            self.blockers = self._short_of(serial - self._on_the_way)
        self.blockers += [
            row
            for row in rows
            if min(row.limit, row.next + self._window) <= head and row not in self.blockers
        ]

    def go_on(self, now: float) -> None:
        self._count_wait(now)
        self.blockers = []

    def take_waits(self, now: float) -> defaultdict[Row, float]:
        """The seconds spent waiting for each receiver since the last call."""
        self._count_wait(now)
        waits, self._waits = self._waits, defaultdict(float)
        return waits

    def _short_of(self, serial: int) -> list[Row]:
        return [row for row in self._rows if max(row.socket_limit, row.serial + self._unreported) <= serial]

    def _count_wait(self, now: float) -> None:
        for row in self.blockers:
            self._waits[row] += now - self._waiting_since
        self._waiting_since = now

    def _review(self, packets_per_s: float, now: float) -> None:
        size = len(self._rows)
        self.rtt_s = max(row.path.rtt_s for row in self._rows)
        floor_s = max(min(row.path.floor_s, row.path.rtt_s) for row in self._rows)
        self._on_the_way = ceil(1.5 * max(0.0, floor_s - _HOSTS_S, self.rtt_s - _SENDING_S) * packets_per_s)
        sizes = {row.buffer_packets for row in self._rows}
        self.burst_packets, self._do_sockets_differ = min(sizes), len(sizes) > 1
        thinned, in_a_turn = thinning(size, self._window), ceil(turn_s(size) * packets_per_s)
        self._unreported = 3 * thinned + 2 * in_a_turn  # a lost report or two must not stop a crowd
        self.report_packets = max(thinned, in_a_turn, ceil(BULK_GAP_S * packets_per_s))
        self._review_at = now + _REVIEW_S
