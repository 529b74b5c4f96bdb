"""The pace of a pass. The controller sets that of one copy, as each receiver's path sees it."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from idnc_net.protocol.cadence import turn_s
from idnc_net.protocol.rate.arrival import Sent
from idnc_net.protocol.rate.comparison import Comparison
from idnc_net.protocol.rate.controller import FLOOR_BPS, INITIAL_BPS, Controller
from idnc_net.protocol.rate.pacer import Pacer
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.buffers import GROUP, Audience

# Between the reports that are asked of the receiver that limits the rate.
_WATCH_GAP_S, _WATCH_PACKETS, _MEASURING_PACKETS = 0.03, 16, 5


def audience_of(rows: Sequence[Row]) -> Audience:
    audience = tuple(dict.fromkeys(row.address for row in rows))
    return GROUP if audience in ((), GROUP) else audience


class Pacing:
    def __init__(
        self, settings: SenderSettings, rows: Sequence[Row], history: History, pacer: Pacer, now: float
    ) -> None:
        """`rows` is the pass's own list, and `pacer` is that of all copies together."""
        self.audience, self.copies = GROUP, 1
        """Of each new packet."""
        self.comparison: Comparison | None = None
        self._settings, self._rows, self._history, self._pacer, self._now = (
            settings,
            rows,
            history,
            pacer,
            now,
        )
        self._pace = Pacer(pacer.rate_bps, now)
        self._pace.depth_s = pacer.depth_s
        self._is_comparing = False
        self._watched_at, self._watched_serial = now, history.serial
        self.start_afresh()

    def start_afresh(self, total_bps: float | None = None) -> None:
        """The paths have changed so much that the limits found so far would only mislead."""
        settings, history = self._settings, self._history
        most_bps = (settings.rate_bps or inf) / self.copies
        least_bps = most_bps if settings.fixed_rate else min(FLOOR_BPS, most_bps)
        first_bps = (total_bps or settings.rate_bps or INITIAL_BPS) / self.copies
        sent = Sent(self._now, history.serial, history.wire_bytes)
        self.controller, self.comparison = Controller(self._pace, least_bps, first_bps, most_bps, sent), None
        self.controller.regroup(len(self._rows))

    def regroup(self, changed: Row) -> None:
        """That row has come, gone, or taken another path."""
        if self.audience is not GROUP or changed.address is not None:
            self.audience = audience_of(self._rows)
        copies_before, self.copies = self.copies, len(self.audience)
        if (
            self.copies != copies_before
        ):  # the sender's own link may be the limit, so it gets no more than it had
            self.start_afresh(self.controller.rate_bps * copies_before)
        self.controller.regroup(len(self._rows))

    def compare(self, comparison: Comparison, now: float) -> None:
        self.comparison, self._is_comparing = comparison, True
        self.controller.hold(comparison.rate_bps, now)

    def note_watched(self, now: float) -> None:
        """The receiver that limits the rate has reported, or has been asked to."""
        self._watched_at, self._watched_serial = now, self._history.serial

    def update(self, reported_serial: int, rtt_s: float, least_bps: float, now: float) -> None:
        """Set the pacer. Only --rate may hold it below `least_bps`."""
        history, pace, pacer, self._now = self._history, self._pace, self._pacer, now
        if self._is_comparing and not (self.comparison and now < self.comparison.sends_until):
            self._is_comparing = False
            self.controller.hold(0, now)
        self.controller.update(Sent(now, history.serial, history.wire_bytes), reported_serial, rtt_s)
        pacer.rate_bps, pacer.depth_s = pace.rate_bps * self.copies, pace.depth_s
        if least_bps > pacer.rate_bps:
            pacer.rate_bps = min(self._settings.rate_bps or inf, least_bps)

    def to_ask(self, now: float) -> Sequence[Row]:
        """Bulk data is reported too seldom for rate control, so the receivers that matter to it are asked."""
        if self.comparison and self.comparison.wants_reports(now):
            return self._rows
        packets = _MEASURING_PACKETS if self.controller.is_measuring else _WATCH_PACKETS
        if self._history.serial - self._watched_serial < packets or now - self._watched_at <= max(
            _WATCH_GAP_S, 2 * turn_s(len(self._rows))
        ):
            return ()
        self.note_watched(now)
        watched = self.controller.watched
        return [row for row in self._rows if row.path is watched] if watched else ()
