"""What changes in a pass whose packets are worthless after a latency.

Nothing waits for any viewer. New packets go first, a packet that is older than the latency is neither sent nor
repaired, and each viewer has a budget of repairs, so that one with a bad link cannot fill the link of all.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from itertools import islice
from math import ceil, inf, log
from statistics import median_high

from idnc_net.coding.matrix import bits, bitset_of, ones
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.sender.spares import Load
from idnc_net.protocol.sender.window import Window

_MISSED = 5e-4  # the share of packets that may be skipped. Spares cost too many bytes to spend on fewer
_NOTICE_S = 0.004  # from a lost transmission to the next, which reveals it, and through both hosts
_LONGEST_WAIT_SHARE = 0.1  # of the latency, for a probe or for reports to gather
_BUDGET_SHARE, _SAVED_SHARE, _LEAST_SAVED = (
    0.5,
    0.25,
    8.0,
)  # of the stream's packets, and of those in one latency
# While even the witness is behind a queue, repairs only push new packets out of it, so each review cuts all budgets.
_LEAST_QUEUE_S, _QUEUE_SHARE, _CUT, _RECOVERY = 0.01, 0.2, 0.7, 0.03
_HEALTHIER = 0.05  # in loss, for another viewer to become the witness
_HEADROOM, _DRAIN_SHARE = 1.15, 0.25


class Deadline:
    def __init__(self, latency_s: float, window: Window, rows: Sequence[Row], load: Load) -> None:
        """`rows` is the pass's own list."""
        self.latency_s, self.floor = latency_s, window.head
        """The packets below the floor have expired."""
        self.unsent = 0
        """Packets that expired before their first transmission."""
        self.witness: Row | None = None
        """The healthiest viewer. Only what it suffers too is taken for congestion."""
        self.rtt_s = self.loss = self.gather_s = 0.0
        """Of the middle viewer, and how long reports may gather so that one XOR serves several."""
        self.needs_spares = False
        self.repair_at = inf
        self._window, self._rows, self._load = window, rows, load
        self._reads: deque[tuple[int, float]] = deque()
        self._share = _BUDGET_SHARE
        self._budgets: dict[Row, tuple[float, int]] = {}
        """The repairs that each had saved when the head was there."""

    @property
    def wait_s(self) -> float:
        return _LONGEST_WAIT_SHARE * self.latency_s

    def note_read(self, now: float) -> None:
        self._reads.append((self._window.tail, now))
        self.expire(now)

    def expire(self, now: float) -> bool:
        """Returns whether any packet has."""
        window, reads, before = self._window, self._reads, self.floor
        while reads and (reads[0][1] < now - self.latency_s or window.tail - self.floor > window.packets):
            self.floor = reads.popleft()[0]
        if self.floor > window.head:
            self.unsent, window.head = self.unsent + self.floor - window.head, self.floor
        return self.floor > before

    def review(self, now: float) -> None:
        fed = [row for row in self._rows if now - row.fed_at < 1 and row.path.latest] or self._rows
        best = min(fed, key=lambda row: row.erasure)
        if (
            self.witness is None
            or self.witness not in fed
            or self.witness.erasure > best.erasure + _HEALTHIER
        ):
            self.witness = best
        self.rtt_s = median_high(min(row.path.floor_s, row.path.rtt_s) for row in fed)
        self.loss = median_high(row.erasure for row in fed)
        path = self.witness.path
        is_congested = path.queued and path.rtt_s - path.floor_s > max(
            _LEAST_QUEUE_S, _QUEUE_SHARE * self.latency_s
        )
        self._share = self._share * _CUT if is_congested else min(_BUDGET_SHARE, self._share + _RECOVERY)
        tries = max(1, ceil(log(_MISSED) / log(max(_MISSED, self.loss))) - 1)
        slack_s = self.latency_s / tries - self.rtt_s - _NOTICE_S
        self.needs_spares, self.gather_s = (
            slack_s < 0,
            max(0.0, min(self.wait_s, slack_s / 2)) * (len(fed) > 1),
        )

    def least_bps(self, packet_bits: float) -> float:
        """The pace that keeps up with the source, and works a burst off well within the latency."""
        draining_bps = self._window.backlog * packet_bits / (_DRAIN_SHARE * self.latency_s)
        return max(_HEADROOM * self._load.bps, draining_bps)

    def on_report(self, row: Row, was_fed_at: float) -> None:
        """One that was cut off for longer than the latency goes on from the live edge."""
        if row.fed_at - was_fed_at > self.latency_s and row.next < self.floor:
            row.forgiven = row.covered
        self.trim([row])
        if row.wants and row.wants.bit_count() > (saved := int(self._saved(row))):
            row.wants = bitset_of(islice(bits(row.wants), max(0, saved)))

    def is_gathering(self, now: float) -> bool:
        """A repair is wanted. Whether it should wait for more reports."""
        self.repair_at = min(self.repair_at, now + self.gather_s)
        return now < self.repair_at

    def trim(self, rows: Sequence[Row]) -> None:
        for row in rows:
            row.wants &= ~ones(max(self.floor, row.forgiven) - row.next)

    def charge(self, served: Sequence[tuple[Row, int]]) -> None:
        for row, _ in served:
            self._budgets[row] = self._saved(row) - 1 / len(served), self._window.head

    def forget(self, row: Row) -> None:
        self._budgets.pop(row, None)

    def _saved(self, row: Row) -> float:
        most = max(_LEAST_SAVED, _SAVED_SHARE * self._load.packets_per_s * self.latency_s)
        saved, head = self._budgets.get(row, (most, self._window.head))
        return min(most, saved + self._share * (self._window.head - head))
