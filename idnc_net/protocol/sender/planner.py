"""In a large group, plans many repairs from one search. docs/policies.md says why, and what that gives up."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from idnc_net.coding import search
from idnc_net.coding.matrix import FeedbackMatrix, lowest_bit
from idnc_net.protocol.cadence import turn_s
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.sender.selector import BULK_PACKETS, NEW, Choice, settled_below
from idnc_net.protocol.wire.limits import MAX_COMBINED

LARGE_GROUP = 17
_MOST_REPAIRS = 128  # of one plan. Reports that arrive while it is carried out do not change it


def run_packets(group_size: int) -> int:
    """New packets between two plans. A plan costs time for every receiver, however little it repairs."""
    return max(128, min(512, 2 * group_size))


class Planner:
    def __init__(self, history: History, names_targets: bool) -> None:
        """Only a trace and unicast need to be told whom each repair serves."""
        self.due = 0.0
        """Without a backlog, reports are given until then to gather."""
        self._history, self.names_targets = history, names_targets
        self._planned: deque[Choice] = deque()
        self._is_complete = False

    @property
    def is_under_way(self) -> bool:
        """Its repairs must go out back to back, since the rows count on their serials."""
        return bool(self._planned)

    def drop_if_below(self, floor: int) -> None:
        """A plan that holds an expired packet is given up. The next reports ask again for what it would have served."""
        if any(choice.indices[0] < floor for choice in self._planned):
            self._planned.clear()

    def choose(self, rows: Sequence[Row], head: int, unsent: int, lag: int, now: float) -> Choice | None:
        if not self._planned:
            if unsent >= BULK_PACKETS:
                if not self._is_complete:
                    high = settled_below(rows, head, lag)
                    # The newest losses only fill up the repairs of older ones, so that none goes out half empty.
                    self._plan(rows, high - run_packets(len(rows)), high)
            elif now >= self.due:
                self.due = now + turn_s(len(rows)) / 2
                self._plan(rows, head, head)
        if self._planned:
            return self._planned.popleft()
        self._is_complete = False
        return NEW if unsent else None

    def _plan(self, rows: Sequence[Row], ripe: int, high: int) -> None:
        """Repair all that is wanted below `ripe`, with the help of what is wanted below `high`."""
        rows = [row for row in rows if row.wants]
        low = min([row.next + lowest_bit(row.wants) for row in rows], default=ripe)
        if low >= ripe:
            return
        wants = [row.wants_between(low, high) for row in rows]
        erasure = [row.erasure for row in rows]
        xors, left = search.plan(high - low, wants, erasure, ripe - low, _MOST_REPAIRS, MAX_COMBINED)
        last_serial = self._history.serial + len(xors) - 1
        for row, wanted, unserved in zip(rows, wants, left, strict=True):
            if wanted != unserved:
                row.target(last_serial, low, wanted ^ unserved)
        for packets in xors:
            targets = {}
            if self.names_targets:
                targets = FeedbackMatrix.from_wants(high - low, wants).targets(packets)
                for receiver, packet in targets.items():
                    wants[receiver] ^= 1 << packet
            served = [(rows[receiver], low + packet) for receiver, packet in targets.items()]
            self._planned.append(
                Choice(sorted([low + packet for packet in packets]), served, is_planned=True)
            )
        self._is_complete = len(xors) < _MOST_REPAIRS
        if not self._is_complete:
            self.due = 0.0
