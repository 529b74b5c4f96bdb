"""The model of one receiver's path: a usual delay and a usual loss, which are not the sender's doing.

A path that is given more than it carries shows a symptom: delay, or loss, that stays above the usual. This module only
finds symptoms. Whether the rate is their cause is for the controller's trials to show.
"""

from __future__ import annotations

from math import inf, sqrt

from idnc_net.protocol.rate.arrival import Arrival, Span
from idnc_net.protocol.rate.crowding import Crowding

HEAVY_LOSS = 0.3
"""More than a working channel is expected to lose."""

_FILLING, _BRIMMING_S = 0.3, 0.7
_STANDING_S, _STANDING_PACKETS = 0.02, 4
_NOISE_TOLERATED, _NOISE_AVERAGED, _JITTERY_S = 3, 8, 0.005
_FEWEST_GAPS, _FEWEST_RECEIVED = 4, 16
_DELIVERY_S = 0.2
_LOSS_TOLERATED = 0.015
_LOSS_MEMORY = 4000
_FIRST_SIGHT, _ORDINARY_LOSS = 200, 0.05
_OUTAGE_S, _OUTAGE_PACKETS, _OUTAGE_GAPS = 0.05, 32, 5


class Path:
    def __init__(self) -> None:
        self.latest: Arrival | None = None
        self.rtt_s = 0.0
        """Smoothed."""
        self.floor_s = self.least_rtt_s = inf
        """The round trip without a queue of our own, and the least ever."""
        self.residue_s = 0.0
        """The most that our own packets wait in an empty queue. It depends on the pace, so the controller sets it."""
        self.noise_s = 0.0
        """The mean fall from one round trip to the next. A queue that builds makes none."""
        self.report_gap_s = 0.0
        """Between the transmissions that its reports time, smoothed."""
        self.delivered_bps = 0.0
        """Lately. A symptom may be too brief to tell the rate by itself."""
        self.usual_loss = 0.0
        self.queued: Span | None = None
        """The latest arrivals in a row that were later than is tolerated."""
        self.is_filling = False
        """The latest arrival was late by a good part of that."""
        self.lossy: Span | None = None
        """The arrivals since the loss was last as low as usual."""
        self.emptied: Arrival | None = None
        """The latest arrival that met no queue, or came after the sender had run out of data."""
        self.queued_arrivals = 0
        """The latest in a row that met a queue, however short."""
        self.crowding = Crowding()
        self._usual_weight, self._is_out = 0, False
        self._bare_lost = self._bare_offered = self._usual_lost = self._usual_gaps = 0.0
        self._delivering_since: Arrival | None = None

    def observe(self, arrival: Arrival, margin_s: float, is_steady: bool) -> Span | None:
        """Returns the step from the last arrival to this one."""
        previous, self.latest = self.latest, arrival
        if arrival.rtt_s < self.floor_s:
            self.floor_s, self.least_rtt_s = arrival.rtt_s, min(self.least_rtt_s, arrival.rtt_s)
        if previous is None:
            self.rtt_s, self._delivering_since, self.emptied = arrival.rtt_s, arrival, arrival
            return None
        step, was_out = Span(previous, arrival), self._is_out
        self._is_out = step.lost > _OUTAGE_PACKETS * (step.gaps > 0) and self._is_outage(step)
        if self._is_out and not was_out:  # that says nothing of the rate, unless it happens again
            self.queued, self.lossy, self._delivering_since = None, None, arrival
            return step
        self.report_gap_s += (arrival.sent_at - previous.sent_at - self.report_gap_s) / 4
        since = self._delivering_since or previous
        if arrival.sent_at + arrival.rtt_s >= since.sent_at + since.rtt_s + _DELIVERY_S:
            span = Span(since, arrival)
            if span.offered - span.lost >= 2 * _FEWEST_RECEIVED:
                self.delivered_bps, self._delivering_since = (
                    max(span.delivered_bps, self.delivered_bps / 2),
                    arrival,
                )
        self.rtt_s += (arrival.rtt_s - self.rtt_s) / 8
        if is_steady and (fall_s := previous.rtt_s - arrival.rtt_s) > 0:
            self.noise_s += (fall_s - self.noise_s) / (4 if fall_s > self.noise_s else 12)
        excess = (arrival.rtt_s - self.floor_s) / self.tolerance_s(margin_s)
        self.is_filling = excess > _FILLING
        if excess <= 1:
            self.queued = None
        else:  # a queue of ours would have emptied while the sender stood still for longer than that queue
            has_emptied = step.sending_s - (arrival.paced_s - previous.paced_s) > 2 * (
                previous.rtt_s - self.floor_s
            )
            self.queued = Span(self.queued.first if self.queued and not has_emptied else arrival, arrival)
        self._observe_loss(step)
        self._observe_emptiness(step)
        return step

    @property
    def empty_rtt_s(self) -> float:
        return self.least_rtt_s + self.residue_s

    @property
    def carried_bps(self) -> float:
        """Lately, counting what the channel then lost."""
        return self.delivered_bps / (1 - self.bare_loss)

    @property
    def loss_run(self) -> float:
        """The packets that it loses in a row, on average, while it loses no more than usual."""
        return max(1.0, (self._usual_lost + 1) / (self._usual_gaps + 1))

    def tolerance_s(self, margin_s: float) -> float:
        """How far the round trip may lie above its floor."""
        return margin_s + _NOISE_TOLERATED * self.noise_s

    def standing_queue(self) -> Span | None:
        """The queue, once it has stood long enough to tell how fast it drains."""
        span = self.queued
        if span is None or span.offered < _STANDING_PACKETS:
            return None
        return span if span.arriving_s >= max(_STANDING_S, _NOISE_AVERAGED * self.noise_s) else None

    def is_lossier(self, span: Span, deviations: float) -> bool:
        """Than usual, by more than is worth a trial and more than chance would explain."""
        if span.loss < self.usual_loss + 2 * _LOSS_TOLERATED:
            return False
        if span.gaps < _FEWEST_GAPS or span.offered - span.lost < _FEWEST_RECEIVED:
            return False
        doubt = span.loss_variance * (span.offered / self._usual_weight) if self._usual_weight else 0.0
        return span.deviations_above(self.usual_loss, min(doubt, 3 * span.loss_variance)) > deviations

    def is_flooded(self, packets: int) -> bool:
        """It has lost so many packets, and far more than usual."""
        span = self.lossy
        return span is not None and span.loss > self.usual_loss + HEAVY_LOSS and span.lost > packets

    def may_overflow(self, span: Span) -> bool:
        """Behind a standing queue, little evidence is needed: two deviations, if usual losses come in threes."""
        if not self._usual_weight:
            return span.loss > HEAVY_LOSS
        return span.loss > self.usual_loss + _LOSS_TOLERATED + 2 * sqrt(
            5 * self.usual_loss / max(1, span.offered)
        )

    def learn_loss(self, span: Span, memory: int = 0) -> None:
        """This span's loss is the channel's own. What was known before weighs as so many transmissions at most."""
        kept = min(1.0, memory / max(1, self._usual_weight))
        self._usual_lost, self._usual_gaps = (
            kept * self._usual_lost + span.lost,
            kept * self._usual_gaps + span.gaps,
        )
        self._usual_weight = min(memory, self._usual_weight) + span.offered
        self.usual_loss += (span.loss - self.usual_loss) * (span.offered / self._usual_weight)
        self.lossy = None

    def excuse_loss(self, loss: float, packets: int) -> None:
        """Another path's channel lost as much, of so many packets. Unless more is known here, it is no surer."""
        if loss > self.usual_loss:
            self.usual_loss, self._usual_weight = loss, self._usual_weight or packets

    def brimming(self) -> Span | None:
        """A small buffer that stays full: its queue is too short to be a symptom, and its loss has become usual."""
        assert self.latest and self.emptied
        if self.latest.sent_at < self.emptied.sent_at + _BRIMMING_S:
            return None
        bare_loss = self.bare_loss if self._bare_offered >= _FIRST_SIGHT else 0.0
        return Span(self.emptied, self.latest) if self.usual_loss > bare_loss + 2 * _LOSS_TOLERATED else None

    @property
    def bare_loss(self) -> float:
        """The usual loss, less what another flow may have added to it."""
        return min(self.usual_loss, (self._bare_lost + sqrt(self._bare_lost) + 1) / (self._bare_offered + 1))

    def _is_outage(self, step: Span) -> bool:
        """The link was down: the losses came in one long run, or with a silence."""
        runs = 1 if step.sending_s > _OUTAGE_S + _OUTAGE_GAPS * self.report_gap_s > _OUTAGE_S else step.gaps
        is_long = step.lost * step.sending_s > _OUTAGE_S * runs * step.offered
        return (
            is_long and step.lost > _OUTAGE_PACKETS * runs and (step.gaps <= runs or step.loss > HEAVY_LOSS)
        )

    def _observe_emptiness(self, step: Span) -> None:
        """Between two arrivals that met no queue, no other flow had a part in the loss."""
        jitter_s = self.noise_s * (_NOISE_TOLERATED if self.noise_s > _JITTERY_S else 1)
        is_queued = step.last.rtt_s > self.empty_rtt_s + jitter_s
        self.queued_arrivals = self.queued_arrivals + 1 if is_queued else 0
        if not is_queued or step.last.idles > step.first.idles:
            self.emptied = step.last
        if max(step.first.rtt_s, step.last.rtt_s) <= self.empty_rtt_s:
            kept = _LOSS_MEMORY / (_LOSS_MEMORY + step.offered)
            self._bare_lost = self._bare_lost * kept + step.lost
            self._bare_offered = self._bare_offered * kept + step.offered

    def _observe_loss(self, step: Span) -> None:
        """Page's cumulative sum: a span grows for as long as its loss stays above the usual."""
        span = Span(self.lossy.first, step.last) if self.lossy else step
        is_first_sight = (
            not self._usual_weight and span.offered >= _FIRST_SIGHT and span.loss < _ORDINARY_LOSS
        )
        # A small excess that lasts becomes the usual. A larger one never does without a trial, however long it lasts.
        tolerated = _LOSS_TOLERATED * (1 if span.offered < _LOSS_MEMORY else 2)
        if span.loss > self.usual_loss + tolerated and not is_first_sight:
            self.lossy = span
        elif self._usual_weight or span.offered >= _FIRST_SIGHT:
            self.learn_loss(span, _LOSS_MEMORY)
        else:
            self.lossy = span
