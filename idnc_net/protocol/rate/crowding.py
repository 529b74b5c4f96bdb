"""Notices another flow, even in a buffer that is too small for its queue to be a symptom.

If a path has carried some rate with no queue, then a queue that does not drain in a cut to a lower rate is not ours.
The two may come in either order, because a flow that was there first leaves the path clear only once it is pushed
aside.
"""

from __future__ import annotations

from collections import deque
from math import inf
from typing import NamedTuple

from idnc_net.protocol.rate.arrival import Arrival, Span
from idnc_net.protocol.rate.growth import CALM_S

QUEUE_S = 0.002
"""A shorter one may be the hosts' own doing."""

_ARRIVALS, _SHORTEST_S = 4, 0.03
_SLOWER, _DRAINING = 0.88, 0.95


class _Look(NamedTuple):
    """Sums up a few arrivals in a row."""

    at: float
    rate_bps: float
    rtt_s: float


_NEVER_CLEAR = _Look(-inf, 0.0, inf)


class Crowding:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.seen_at = -inf
        """When the newest transmission that showed the other flow was sent."""
        self._clear = _NEVER_CLEAR
        """The most that arrived with no queue, and the longest round trip meanwhile."""
        self._cuts: deque[_Look] = deque()
        """In each of these no queue drained. They hold the pace, and the shortest round trip less our own batch."""
        self._arrivals: list[Arrival] = []
        self._is_cut = False

    @property
    def clear_bps(self) -> float:
        return self._clear.rate_bps

    @property
    def clear_rtt_s(self) -> float:
        """Infinite on a path that has always had a queue or jitter."""
        return self._clear.rtt_s

    def observe(
        self, arrival: Arrival, is_cut: bool, empty_rtt_s: float, batch_s: float, peak_bps: float
    ) -> None:
        """A round trip of up to `empty_rtt_s` met no queue. More than `peak_bps` passes only in a burst."""
        if is_cut != self._is_cut:
            self._arrivals, self._is_cut = [], is_cut
        self._arrivals.append(arrival)
        arrivals, cuts, now = self._arrivals, self._cuts, arrival.sent_at
        if len(arrivals) < _ARRIVALS or now < arrivals[0].sent_at + _SHORTEST_S:
            return
        span, rtts_s, self._arrivals = (
            Span(arrivals[0], arrival),
            [each.rtt_s for each in arrivals],
            [arrival],
        )
        while cuts and cuts[0].at < now - CALM_S:
            cuts.popleft()
        if is_cut and span.arriving_s > _DRAINING * span.sending_s:
            cuts.append(_Look(now, span.pace_bps, min(rtts_s) - batch_s))
        if self._clear.rtt_s > empty_rtt_s + QUEUE_S:  # what seemed clear was a queue that never emptied
            self._clear = _NEVER_CLEAR
        if max(rtts_s) <= empty_rtt_s and span.delivered_bps > self.clear_bps:
            self._clear = _Look(now, span.delivered_bps, max(rtts_s))
        slower_bps, queued_s = _SLOWER * min(peak_bps, self.clear_bps), self._clear.rtt_s + QUEUE_S
        if any(look.rate_bps < slower_bps and look.rtt_s > queued_s for look in cuts):
            self.seen_at = now
            cuts.clear()
