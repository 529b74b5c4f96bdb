"""Finds the receivers, if there are any, that hold the others back.

What all receivers suffer alike, such as the sender's own link or a busy host that they share, is nobody's fault.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from statistics import median_low

from idnc_net.protocol.cadence import turn_s
from idnc_net.protocol.rate.comparison import Comparison
from idnc_net.protocol.sender.passes import Pass
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.settings import AMPLE_BUFFER_PACKETS
from idnc_net.protocol.wire.limits import MAX_WINDOW

_PERIOD_S = 1.0
_MUCH = 1 / 3  # of a period: a wait this long is worth a name
_LOSSIER = 0.1  # than most receivers, to be named for its loss
_UNHURRIED_S, _LONGEST_COMPARISON_GAP_S = 6.0, 60.0  # without --min-rate, a comparison only gives a name
_HEADERS = 1.05  # wire bytes for a byte of payload
_WIRE_FACTOR = 1.25  # a comparison that is to show --min-rate must leave room for headers and repairs


@dataclass(frozen=True, slots=True)
class Finding:
    why: str
    goodput_bps: float
    """What it allows."""
    is_decisive: bool = True
    """Without it, the others would reach --min-rate, as far as is known."""
    periods: int = 1
    """How many in a row it has been to blame."""


class Blame:
    def __init__(self, current: Pass, min_rate_bps: float | None, now: float) -> None:
        self.findings: dict[Row, Finding] = {}
        self.small_buffer: Row | None = None
        """A receiver whose socket buffer kept the sender waiting for much of the last period, or overflows."""
        self._pass, self._min_rate_bps = current, min_rate_bps or 0.0
        self._began, self._head, self._busy_s = now, current.window.head, 0.0
        self._seen_at = now
        self._slow_links: dict[Row, float] = {}
        self._confirmed_links: dict[Row, float] = {}
        self._comparison_gap_s = _PERIOD_S if min_rate_bps else _UNHURRIED_S
        self._compare_at = now + self._comparison_gap_s

    def sample(self, now: float) -> bool:
        """Look at the pass. Returns whether a period has ended, so that the findings are fresh."""
        current = self._pass
        self._busy_s += (now - self._seen_at) * bool(current.backlog)
        self._seen_at, period_s = now, now - self._began
        self._compare(now)
        if period_s < _PERIOD_S:
            return False
        waits = current.flow.take_waits(now)
        goodput_bps = 8 * (current.window.head - self._head) * current.window.payload_bytes / period_s
        causes = self._causes(waits, period_s, goodput_bps) if self._busy_s > period_s / 2 else {}
        self.findings = {
            row: replace(finding, periods=self.findings[row].periods + 1) if row in self.findings else finding
            for row, finding in causes.items()
        }
        cramped = [row for row in current.rows if row.buffer_packets < self._ample and not self._is_full(row)]
        self.small_buffer = max(cramped, key=waits.__getitem__, default=None)
        if self.small_buffer and (
            waits[self.small_buffer] < period_s / 5 or self.small_buffer in self.findings
        ):
            self.small_buffer = None
        self.small_buffer = self.small_buffer or next((row for row in current.rows if row.overflows), None)
        self._began, self._head, self._busy_s = now, current.window.head, 0.0
        return True

    @property
    def _ample(self) -> int:
        return AMPLE_BUFFER_PACKETS * self._pass.window.packets // MAX_WINDOW

    def _is_full(self, row: Row) -> bool:
        return row.limit - row.next < self._pass.window.packets // 2

    def _causes(
        self, waits: defaultdict[Row, float], period_s: float, goodput_bps: float
    ) -> dict[Row, Finding]:
        rows, causes = self._pass.rows, {}
        common_loss = median_low([row.path.usual_loss for row in rows])
        is_waiting_for_room = any(self._is_full(row) and waits[row] > _MUCH * period_s for row in rows)
        # A receiver is slow to answer only if most others answer promptly: on a busy host they all take turns at it.
        is_host_calm = median_low([waits[row] for row in rows]) < _MUCH * period_s / 4
        for row in rows:
            loss = row.path.usual_loss  # what overflows is the sender's doing
            if is_waiting_for_room and self._is_full(row):
                causes[row] = Finding("its output is slow", goodput_bps)
            elif loss > common_loss + _LOSSIER and row.is_measured:
                # Without its loss the others would go faster by this much, and no more.
                would_do = goodput_bps * (1 - common_loss) / (1 - loss) >= self._min_rate_bps
                is_decisive = would_do or row in self._confirmed_links
                causes[row] = Finding(f"it loses {loss:.0%} of the packets", goodput_bps, is_decisive)
            elif row in self._confirmed_links:
                causes[row] = Finding("its link is the slowest", self._confirmed_links[row] / _HEADERS)
            elif is_host_calm and waits[row] > 2 * _MUCH * period_s and row.buffer_packets >= self._ample:
                causes[row] = Finding("it is slow to answer, so its host may be busy", goodput_bps)
        return causes

    def _compare(self, now: float) -> None:
        """A link counts as slow once two comparisons in a row have found it so."""
        current, pacing = self._pass, self._pass.pacing
        if comparison := pacing.comparison:
            if now >= comparison.ends_at:
                slower, before, pacing.comparison = comparison.slower(), self._slow_links, None
                self._slow_links = {row: slower[row.path] for row in current.rows if row.path in slower}
                self._confirmed_links = {row: bps for row, bps in self._slow_links.items() if row in before}
                is_news = self._slow_links.keys() != self._confirmed_links.keys()
                self._comparison_gap_s = min(_LONGEST_COMPARISON_GAP_S, 4 * self._comparison_gap_s)
                self._compare_at = now + (_PERIOD_S / 2 if is_news and not before else self._comparison_gap_s)
            return
        if any(
            row not in current.rows for row in self._slow_links
        ):  # those left may have been hidden behind it
            self._slow_links, self._confirmed_links = {}, {}
            self._compare_at, self._comparison_gap_s = now + _PERIOD_S, _PERIOD_S
        is_limited = now - pacing.controller.growth.limited_at < 4 * _PERIOD_S and len(current.rows) > 1
        # A comparison costs every receiver several reports, which a busy host should not spend on a mere name.
        is_affordable = self._min_rate_bps or not pacing.controller.is_held_up(now)
        if not is_limited:
            self._confirmed_links = {}
        elif (
            now >= self._compare_at and current.is_bulk and is_affordable and not pacing.controller.is_trying
        ):
            rate_bps = max(
                2 * (pacing.controller.growth.limit_bps or pacing.controller.rate_bps),
                _WIRE_FACTOR * self._min_rate_bps,
            )
            paths, packet_bytes = (
                [row.path for row in current.rows],
                current.window.payload_bytes,
            )
            pacing.compare(Comparison(paths, rate_bps, packet_bytes, turn_s(len(paths)), now), now)
