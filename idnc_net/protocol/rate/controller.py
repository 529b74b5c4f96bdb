"""One rate for the whole group. It grows until some path shows a symptom, and keeps a cut only if the cut helped.

docs/rate.md explains the model, and gives the source of each constant.
"""

from __future__ import annotations

from math import inf, log, sqrt

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent, Span
from idnc_net.protocol.rate.growth import CALM_S, NEAR, Growth
from idnc_net.protocol.rate.lookout import Lookout
from idnc_net.protocol.rate.pacer import Pacer
from idnc_net.protocol.rate.path import HEAVY_LOSS, Path
from idnc_net.protocol.rate.sharing import LARGEST_RISE, Sharing
from idnc_net.protocol.rate.trials import LossTrial, QueueTrial

INITIAL_BPS = 20e6
FLOOR_BPS = 50e3

_MARGIN_S, _MARGIN_BITS = 0.003, 6 * PACKET_BITS
_LONG_QUEUE_S, _STALL_S = 0.1, 0.5
_FALSE_ALARMS = 500
_FLOOD_PACKETS, _DOUBT_PACKETS = 64, 512
_RESIDUE_S, _SELDOM_S = 0.0005, 0.1


def _may_be_ours(queue: Span, floor_s: float, is_held_up: bool) -> bool:
    """A host that cannot keep the pace makes delays of its own, and a sender that has little to send makes few."""
    is_long = queue.last.rtt_s - floor_s > _LONG_QUEUE_S
    if queue.is_busy:
        return is_long or not is_held_up
    return is_long and not is_held_up and queue.arriving_s > queue.sending_s


class Controller:
    def __init__(self, pacer: Pacer, least_bps: float, first_bps: float, most_bps: float, sent: Sent) -> None:
        self._pacer, self._least_bps, self._most_bps = pacer, least_bps, most_bps
        self.rate_bps = self._bounded(first_bps)
        """Apart from any trial."""
        self.growth = Growth(pacer.depth_s, sent)
        self.watched: Path | None = None
        """The path that limits the rate, or may be about to. Its receiver should report often."""
        self.stalled_at = -inf
        """When the sender last woke so late that no burst could make up for it."""
        self._trial: QueueTrial | LossTrial | None = None
        self._sharing: Sharing | None = None
        self._sent, self._held_bps, self._deviations = sent, 0.0, 0.0
        self._settled_at = self._cut_at = sent.at
        """Delay counts only for what was sent after the one, and loss after the other."""
        self._timed_at = self._doubted_at = -inf
        """When the newest transmission that a report has timed was sent, and when a path last looked overloaded."""
        self._excused_loss, self._excused_packets, self._excused_until = 0.0, 0, -inf
        """A loss that the latest trial found to be the channel's, and which other paths may then have untried."""
        self._excused_delay_s, self._delay_excused_until = 0.0, -inf
        """The same for a delay above the least."""
        self._dip_at, self._lookout = sent.at, Lookout(self.growth, sent.at)

    @property
    def is_trying(self) -> bool:
        return self._trial is not None

    @property
    def is_measuring(self) -> bool:
        return bool(self._trial or self._sharing)

    def is_held_up(self, now: float) -> bool:
        """The host is too busy to keep the pace."""
        return now < self.stalled_at + _STALL_S

    def regroup(self, size: int) -> None:
        """Among more paths, chance alone gives a rarer symptom."""
        self._deviations = sqrt(2 * log(_FALSE_ALARMS * max(1, size)))

    def forget(self, path: Path) -> None:
        if self.watched is path:
            self.watched = self._trial = self._sharing = None
            self.growth.forget_limit()
            self._lookout.forget()

    def hold(self, rate_bps: float, now: float) -> None:
        """Send at this rate whatever the symptoms, until called with 0."""
        self._held_bps, self._trial = rate_bps, None
        self._settled_at = self._cut_at = now
        if self._sharing:
            self._sharing.interrupt(now)

    def update(self, sent: Sent, reported_serial: int, rtt_s: float) -> None:
        """Set the pacer. Every receiver has reported on the transmissions below `reported_serial`."""
        growth, self._sent = self.growth, sent
        if self._trial and sent.at > self._trial.expires_at:
            self._trial, self._settled_at = None, sent.at
        steering, ceiling_bps = self._trial or self._sharing, self._lookout.ceiling_bps(sent.at)
        if growth.is_round_over(sent, reported_serial, self._timed_at, rtt_s):
            is_in_doubt = self._doubted_at >= growth.round.at or (self.watched and self.watched.queued)
            growth.end_round(sent)
            if not (steering or self._held_bps or is_in_doubt) and ceiling_bps == inf:
                self._grow(rtt_s, sent.at)
        self._pacer.rate_bps = self._bounded(
            self._held_bps or (steering.rate_bps(sent) if steering else min(self.rate_bps, ceiling_bps))
        )
        self._pacer.depth_s = growth.safe_depth_s if isinstance(self._trial, LossTrial) else growth.depth_s

    def observe(self, path: Path, arrival: Arrival, now: float) -> None:
        trial, sharing, previous = self._trial, self._sharing, path.latest
        margin_s = _MARGIN_S + self._pacer.batch_s + _MARGIN_BITS / self.rate_bps
        self._measure(path, arrival, margin_s, now)
        if sharing:
            if path is sharing.witness and previous:
                sharing.observe(arrival, previous, now)
            self._share(sharing, path, now)
        elif self._held_bps:
            return
        elif path.crowding.seen_at == arrival.sent_at and self._may_share(path, now):
            full_rtt_s = trial.suspect.last.rtt_s if trial else path.rtt_s
            self._sharing = self._lookout.on_crowding(path, full_rtt_s, now)
            self._trial, self._cut_at, self.watched = None, now, path
        elif not trial:
            self._examine(path, margin_s, now)
        elif path is trial.witness and trial.observe(arrival):
            self._conclude(trial, now)

    def _grow(self, rtt_s: float, now: float) -> None:
        growth, watched = self.growth, self.watched
        is_filling = watched is not None and watched.is_filling
        self.rate_bps = self._bounded(growth.grow(self.rate_bps, rtt_s, is_filling))
        if watched and is_filling and growth.is_at_sure_limit(self.rate_bps):
            self._lookout.open_up(watched, min(self.rate_bps, growth.limit_bps), now)

    def _measure(self, path: Path, arrival: Arrival, margin_s: float, now: float) -> None:
        """Bring the path's model up to date. A symptom from before the last cut is none."""
        trial, previous = self._trial, path.latest
        is_steady = previous is not None and previous.sent_at >= self._settled_at and not self.is_measuring
        is_excused = previous is not None and now < self._delay_excused_until
        excused_s = max(0.0, path.least_rtt_s + self._excused_delay_s - path.floor_s) if is_excused else 0.0
        batch_s = self._pacer.batch_s
        path.residue_s = _RESIDUE_S + batch_s / 2 + PACKET_BITS / self.rate_bps
        step = path.observe(arrival, margin_s + excused_s, is_steady)
        self._timed_at = max(self._timed_at, arrival.sent_at)
        if step:
            if path is self.watched or step.sending_s < _SELDOM_S:
                is_cut = bool(self._sharing or (trial and arrival.sent_at > trial.began))
                self._lookout.observe(path, arrival, is_cut, batch_s, now)
            if self.growth.limited_at == -inf:
                self.growth.observe(step)
                path.emptied = arrival  # a span over the first steep growth would tell nothing of the rate
        if path.queued and path.queued.first.sent_at < self._settled_at:
            path.queued = Span(arrival, arrival)
        if path.lossy and path.lossy.first.sent_at < self._cut_at:
            path.lossy = None
        if path.lossy and now < self._excused_until:
            path.excuse_loss(min(path.lossy.loss, self._excused_loss), self._excused_packets)

    def _may_share(self, path: Path, now: float) -> bool:
        return path is self.watched and now >= self._lookout.share_at and not self.is_held_up(now)

    def _examine(self, path: Path, margin_s: float, now: float) -> None:
        is_held_up = self.is_held_up(now)
        if path.queued and not (self.watched and self.watched.queued):
            self.watched = path
        if (span := path.standing_queue()) and _may_be_ours(span, path.floor_s, is_held_up):
            self._trial, self.watched = QueueTrial(path, span, self.rate_bps, margin_s, now, is_held_up), path
        elif self._may_share(path, now) and (span := path.brimming()):
            path.usual_loss, path.floor_s, path.emptied = path.bare_loss, path.least_rtt_s, span.last
            self._trial = QueueTrial(path, span, self.rate_bps, margin_s, now, is_held_up)
            self._trial.is_decisive = True
        elif (span := path.lossy) and not (is_held_up and span.loss < path.usual_loss + HEAVY_LOSS / 3):
            self._examine_loss(path, span, now)

    def _examine_loss(self, path: Path, span: Span, now: float) -> None:
        growth, excess = self.growth, span.loss - path.usual_loss
        if not path.is_lossier(span, self._deviations):
            is_likely = excess > HEAVY_LOSS / 3 and path.is_lossier(span, self._deviations - 1.5)
            if (is_likely and span.offered < _DOUBT_PACKETS) or path.is_flooded(_FLOOD_PACKETS):
                self._doubted_at = now
            return
        # Where the limit shows as a queue, moderate loss without a queue cannot be that limit's overflow.
        is_buffered = now - growth.limited_at < CALM_S and not growth.has_overflowed and not path.queued
        if (not span.is_busy and span.loss < 2 * HEAVY_LOSS) or (
            is_buffered and excess < HEAVY_LOSS / 2 and growth.is_near_limit(self.rate_bps)
        ):
            path.learn_loss(span)
            return
        self._trial = LossTrial(path, span, min(self.rate_bps, growth.sent_bps or inf), now)
        self.watched, path.lossy = path, None
        if now >= self._dip_at:
            self._dip_at = now + CALM_S
            self._trial.dip()

    def _conclude(self, trial: QueueTrial | LossTrial, now: float) -> None:
        path, before_bps = trial.witness, self.rate_bps
        self._trial, self._settled_at, self.growth.round, path.queued = None, now, self._sent, None
        was_limited = now - self.growth.limited_at < CALM_S
        if isinstance(trial, LossTrial):
            self._conclude_loss(trial, now)
        elif trial.helped:
            self.rate_bps = self._bounded(trial.capacity_bps)
            self.growth.meet_limit(self.rate_bps, path.carried_bps, now)
        if isinstance(trial, QueueTrial):
            self._excuse_delay(path, now)
        if self.rate_bps < before_bps / NEAR:
            self._cut_at = now
        if sharing := self._lookout.after_trial(trial, self.rate_bps, was_limited, not self._trial, now):
            self._sharing, self._cut_at = sharing, now

    def _conclude_loss(self, trial: LossTrial, now: float) -> None:
        path, span, self._cut_at = trial.witness, trial.span, now
        assert span
        if trial.helped:
            was_misjudged = span.deviations_above(path.usual_loss) < -self._deviations
            path.learn_loss(span, 0 if was_misjudged else 4 * span.offered)
            self.rate_bps = self._bounded(min(self.rate_bps, trial.capacity_bps))
            self.growth.overflow(self.rate_bps, path.carried_bps, span.offered, trial.drained_s, now)
        # A policer's saved-up burst makes a path look faster than it is, so heavy loss gets a second, deeper cut.
        if span.loss > max(HEAVY_LOSS, self._excused_loss + HEAVY_LOSS / 2) and not trial.is_repeat:
            path.usual_loss = min(path.usual_loss, HEAVY_LOSS / 2)
            self._trial = LossTrial(path, span, self.rate_bps, now, repeats=trial)
            return
        if not trial.helped:
            is_alike = (
                not trial.is_repeat and trial.suspect.deviations_above(span.loss, span.loss_variance) < 1
            )
            path.learn_loss(Span(trial.suspect.first, span.last) if is_alike else span)
        self._excused_loss, self._excused_packets, self._excused_until = (
            path.usual_loss,
            span.offered,
            now + CALM_S,
        )

    def _share(self, sharing: Sharing, path: Path, now: float) -> None:
        self._cut_at = max(self._cut_at, sharing.pulsed_until)
        # The other flow's own overshoot lasts about a round trip.
        is_lasting = path.lossy is not None and path.lossy.sending_s > 2 * path.rtt_s
        is_flooded = is_lasting and path.is_flooded(8 * _FLOOD_PACKETS)
        usable_bps = max(LARGEST_RISE * self.growth.sent_bps, self.rate_bps)
        self.rate_bps = sharing.fair_bps = self._bounded(min(sharing.fair_bps, usable_bps))
        if not (sharing.is_over or is_flooded):
            return
        if sharing.is_over:
            self.rate_bps = self._bounded(sharing.own_bps or 2 * sharing.fair_bps)
        self._lookout.after_sharing(sharing, now)
        self._excuse_delay(sharing.witness, now)
        self._sharing, self._settled_at, self._cut_at = None, now, now

    def _excuse_delay(self, path: Path, now: float) -> None:
        self._excused_delay_s, self._delay_excused_until = path.floor_s - path.least_rtt_s, now + CALM_S

    def _bounded(self, rate_bps: float) -> float:
        return max(self._least_bps, min(self._most_bps, rate_bps))
