"""Weighs the signs of another flow on the bottleneck, and decides when the sharing begins.

Each sign is a queue that cannot be ours: it outlasts a cut, it stands below a rate that made none, or it comes up in
an opening. A false alarm costs half of the rate for a moment, so each one puts off the next for longer.
"""

from __future__ import annotations

from math import inf

from idnc_net.protocol.rate.arrival import Arrival
from idnc_net.protocol.rate.growth import CALM_S, Growth
from idnc_net.protocol.rate.opening import Opening, is_long
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.sharing import Sharing
from idnc_net.protocol.rate.trials import LossTrial, QueueTrial

_FIRST_GAP_S, _LONGEST_GAP_S = 1.0, 12.0


class Lookout:
    def __init__(self, growth: Growth, now: float) -> None:
        self.share_at = now
        """No sharing begins before then."""
        self._growth, self._gap_s, self._residue_at = growth, _FIRST_GAP_S, -inf
        self._opening: Opening | None = None

    def ceiling_bps(self, now: float) -> float:
        return self._opening.rate_bps if self._opening and self._opening.holds(now) else inf

    def open_up(self, path: Path, limit_bps: float, now: float) -> None:
        """The path is full at this rate. Leave a part of it free, if it is long and the time has come."""
        growth = self._growth
        if (self._opening is None or self._opening.is_outdated(limit_bps, now)) and is_long(path, limit_bps):
            self._opening = Opening(
                path, limit_bps, growth.safe_depth_s if growth.has_overflowed else inf, now
            )

    def observe(self, path: Path, arrival: Arrival, is_cut: bool, batch_s: float, now: float) -> None:
        path.crowding.observe(arrival, is_cut, path.empty_rtt_s, batch_s, self._growth.peak_bps)
        if (opening := self._opening) and path is opening.witness:
            opening.observe(arrival, batch_s, now)
            if opening.is_filled:
                path.crowding.seen_at, self._opening = arrival.sent_at, None

    def on_crowding(self, path: Path, full_rtt_s: float, now: float) -> Sharing:
        peak_bps = self._growth.peak_bps  # which the other flow may have held down
        link_bps = max(peak_bps, min(2 * peak_bps, path.crowding.clear_bps))
        return self._share(path, link_bps / 2, link_bps, full_rtt_s, now)

    def after_trial(
        self, trial: QueueTrial | LossTrial, rate_bps: float, was_limited: bool, is_last: bool, now: float
    ) -> Sharing | None:
        """`was_limited` if another cut had lately helped, and `is_last` unless a second trial follows this one."""
        path, growth = trial.witness, self._growth
        is_left = path.queued_arrivals > 1  # one may be a host's own delay
        is_foreign = isinstance(trial, QueueTrial) and (trial.left > 1 or (trial.is_decisive and is_left))
        if was_limited and is_left:  # a short queue must outlast two cuts
            is_foreign |= now - self._residue_at < CALM_S
            self._residue_at = now
        if is_foreign and is_last and now >= self.share_at:
            limit_bps = max(path.carried_bps, trial.capacity_bps)
            return self._share(path, limit_bps, growth.peak_bps, trial.suspect.last.rtt_s, now)
        if trial.helped:
            self._on_limit(trial, rate_bps, now)
        return None

    def after_sharing(self, sharing: Sharing, now: float) -> None:
        gap_s = 0.0 if sharing.is_confirmed and not sharing.own_bps else self._gap_s
        self.share_at, self._gap_s = now + gap_s, max(_FIRST_GAP_S, min(_LONGEST_GAP_S, 3 * gap_s))
        sharing.witness.emptied = sharing.witness.latest
        sharing.witness.crowding.forget()

    def forget(self) -> None:
        self._opening = None

    def _on_limit(self, trial: QueueTrial | LossTrial, limit_bps: float, now: float) -> None:
        opening = self._opening
        if not self._growth.is_at_sure_limit(limit_bps):
            self._opening = None  # it may be a passing hiccup, at which the rate must not stay
        elif (
            opening
            and opening.witness is trial.witness
            and opening.holds(trial.suspect.first.sent_at)
            and opening.holds(now)
        ):
            opening.fill(limit_bps, now)
        else:
            self.open_up(trial.witness, limit_bps, now)

    def _share(self, path: Path, limit_bps: float, peak_bps: float, full_rtt_s: float, now: float) -> Sharing:
        self._opening = None
        return Sharing(path, limit_bps, peak_bps, full_rtt_s, now)
