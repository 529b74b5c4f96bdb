"""When the sender probes, and whom it asks to report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import ceil, inf, log

from idnc_net.coding.matrix import bitset_of
from idnc_net.protocol.cadence import BULK_SERIALS, turn_s
from idnc_net.protocol.sender.flow import Flow
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.sender.window import Window
from idnc_net.protocol.wire.messages import End, Probe

_QUIET_PROBES = 3  # on an idle stream, so many probes ask nobody who has nothing to repair
_FEWEST_IDLE_PROBES, _MOST_IDLE_PROBES, _ALL_LOST = 3, 16, 1e-5
_LONGEST_GAP_S, _READ_S = 0.25, 0.05


class Prober:
    def __init__(
        self, rows: Sequence[Row], window: Window, history: History, flow: Flow, outbox: Outbox
    ) -> None:
        self._rows, self._window, self._history, self._flow, self._outbox = (
            rows,
            window,
            history,
            flow,
            outbox,
        )
        self._probed: tuple[int, End | None] = (history.serial, None)
        self._count, self._due, self._idle_serial = 0, inf, history.serial
        self.review(0.0)

    def review(self, loss: float) -> None:
        """A receiver that loses all idle probes within `BULK_SERIALS` would let a stream wait in its socket."""
        needed = ceil(log(_ALL_LOST, loss)) if loss else 0
        self._idle_gap = BULK_SERIALS // max(_FEWEST_IDLE_PROBES, min(_MOST_IDLE_PROBES, needed)) - 1

    def ask(self, rows: Iterable[Row]) -> None:
        """While data flows."""
        self._outbox.add_control(
            Probe(self._history.serial, self._window.head, bitset_of(row.slot for row in rows))
        )

    def pause(self, end: End | None, can_wait_s: float, is_read_awaited: bool, now: float) -> float:
        """Nothing can be sent. Probe, then ever less often until all is known. Returns when the next probe is due.

        The first probe waits up to `can_wait_s` for what would make it needless: reports, or the next packet. A file
        that `is_read_awaited` is not idle, unless the wait is long.
        """
        window, serial = self._window, self._history.serial
        answer_s = 1.5 * self._flow.rtt_s + 0.002 + turn_s(len(self._rows)) / 2
        if self._probed != (serial, end):
            is_overdue = not window.backlog and serial - self._idle_serial >= self._idle_gap
            self._probed, self._count = (serial, end), 0
            self._due = now if is_overdue else now + min(answer_s, can_wait_s)
            if is_read_awaited:
                self._due = now + max(answer_s, _READ_S)
            self._history.idles += not window.backlog
        if now >= self._due:
            asked = list(self._flow.blockers)
            if self._count:
                everyone = self._count > _QUIET_PROBES or bool(window.backlog)
                asked += [row for row in self._rows if row.next < window.head and (everyone or row.flights)]
            if asked or end or self._count <= _QUIET_PROBES:
                slots = bitset_of(row.slot for row in asked)
                self._outbox.add_control(Probe(serial, window.head, slots, not window.backlog, end))
                self._idle_serial = self._idle_serial if window.backlog else serial
            self._due = now + min(_LONGEST_GAP_S, answer_s * 1.5 ** min(20, max(0, self._count - 1)))
            self._count += 1
        return self._due
