"""A trial cuts the rate for a moment, and sees whether the symptom of one receiver, its witness, goes away."""

from __future__ import annotations

from math import inf
from statistics import median

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent, Span
from idnc_net.protocol.rate.path import Path

_DEEPEST_CUT = 0.25
_PATIENCE_S = 2.0
_DRAIN, _MOST_ADDED_S, _SATURATED = 2.5, 1.0, 0.85
_LOSS_CUT, _STALLED = 0.9, 1.4
_FEWEST_PACKETS, _MOST_PACKETS, _LONGEST_S = 64, 1024, 0.75
_SLOWEST_BPS = _FEWEST_PACKETS * PACKET_BITS / _PATIENCE_S
_HELPED_DEVIATIONS, _PLAIN_DEVIATIONS = 2.5, 4.0


class QueueTrial:
    """Sends at half the rate at which the queue drains, for as long as that needs to empty it if it is all ours."""

    def __init__(
        self, witness: Path, span: Span, rate_bps: float, margin_s: float, now: float, is_held_up: bool
    ) -> None:
        self.witness, self.suspect, self.began, self._margin_s = witness, span, now, margin_s
        self._rate_bps, self._is_held_up = rate_bps, is_held_up
        self._measure(span)
        self.left = 0.0
        """The delay that the cut did not remove, as a multiple of what is tolerated."""
        self.is_decisive = False
        """The queue has stood for so long that any that is left is another flow's."""
        self._floor_s, self._least_s = witness.floor_s, inf
        self._cut_until = self.expires_at = inf

    @property
    def helped(self) -> bool:
        return self.left < 0.5 or self._is_saturated

    def rate_bps(self, sent: Sent) -> float:
        if self._cut_until == inf:
            last = self.suspect.last
            added_s = 8 * (sent.wire_bytes - last.wire_bytes) / self.suspect.drain_bps - (
                sent.at - last.sent_at
            )
            added_s = max(0.0, min(added_s, _MOST_ADDED_S))
            self._cut_until = sent.at + _DRAIN * (last.rtt_s - self._floor_s + added_s)
            self.expires_at = self._cut_until + 4 * last.rtt_s + _PATIENCE_S
        return self.capacity_bps / 2 if sent.at < self._cut_until else self.capacity_bps

    def observe(self, arrival: Arrival) -> bool:
        """Returns whether the trial is over."""
        if (
            self._least_s == inf
        ):  # the queue is still draining, and a delay that was only passing shows as catching up
            self._measure(Span(self.suspect.first, arrival))
        if arrival.sent_at <= self.began:
            return False
        self._least_s = min(self._least_s, arrival.rtt_s)
        self.left = (self._least_s - self._floor_s) / self.witness.tolerance_s(self._margin_s)
        if arrival.sent_at < self._cut_until:
            return self.left < 0.2
        self.witness.floor_s = self._least_s
        return True

    def _measure(self, span: Span) -> None:
        witness = self.witness
        passed = min(1.0, (1 - span.loss) / (1 - witness.usual_loss)) if witness.may_overflow(span) else 1.0
        # A sender that was held up left gaps in the span, so the path carries more than came out of it.
        drain_bps = span.drain_bps
        if self._is_held_up:
            drain_bps = max(drain_bps, min(_STALLED * witness.delivered_bps, span.pace_bps * span.passed))
        self.capacity_bps = min(self._rate_bps, max(passed * drain_bps, _DEEPEST_CUT * witness.delivered_bps))
        self._is_saturated = passed * span.sending_s < _SATURATED * span.arriving_s


class LossTrial:
    """Sends smoothly, and slower than packets arrived. Nothing overflows then, so what is lost is the channel's."""

    def __init__(
        self, witness: Path, span: Span, rate_bps: float, now: float, repeats: LossTrial | None = None
    ) -> None:
        self.witness, self.suspect, self.is_repeat, self.began = witness, span, repeats is not None, now
        # If the first trial showed nothing, it may have been too erratic to compare with.
        self._suspects = [span, repeats.suspect] if repeats and not repeats.helped else [span]
        self.span: Span | None = None
        self.helped: bool = False
        self._dip_until, self._full_rtt_s = now, min(witness.rtt_s, span.last.rtt_s)
        self._rtts_s: list[float] = []
        self._arrived_bps = max(span.delivered_bps, _DEEPEST_CUT * witness.delivered_bps)
        # A long span of mild loss was mostly sent at lower rates than the present one.
        self._cut_bps = _LOSS_CUT * min(rate_bps, max(self._arrived_bps, rate_bps * (1 - 4 * span.loss)))
        self._cut_bps = max(self._cut_bps, min(rate_bps / 2, _SLOWEST_BPS))
        affordable = max(2 * _FEWEST_PACKETS, _LONGEST_S * self._cut_bps / PACKET_BITS)
        self._packets = max(_FEWEST_PACKETS, min(_MOST_PACKETS, affordable, span.offered))
        sending_s = self._packets * PACKET_BITS / max(self._cut_bps, 1e5)
        self.expires_at = now + 4 * witness.rtt_s + 2 * sending_s + _PATIENCE_S

    @property
    def capacity_bps(self) -> float:
        """A sender that was held up now and then went at its pace in between, and that is what overflowed."""
        paced_bps = min(self.suspect.pace_bps * self.suspect.passed, _STALLED * self._arrived_bps)
        return max(paced_bps, self._arrived_bps) / (1 - self.witness.usual_loss)

    @property
    def drained_s(self) -> float:
        """The queue that went away with the loss. Jitter reaches as far above the median as below it."""
        witness = self.witness
        return self._full_rtt_s - (2 * median(self._rtts_s) - witness.least_rtt_s) - witness.noise_s

    def rate_bps(self, sent: Sent) -> float:
        return self._cut_bps / 4 if sent.at < self._dip_until else self._cut_bps

    def dip(self) -> None:
        """Begin with a round trip at a far lower rate. It shows if the floor has been a full buffer all along."""
        self._dip_until = self.began + self.witness.rtt_s

    def observe(self, arrival: Arrival) -> bool:
        """Returns whether the trial is over."""
        if arrival.sent_at <= self.began:
            return False
        self._rtts_s.append(arrival.rtt_s)
        span = self.span = Span(self.span.first if self.span else arrival, arrival)
        fall = max(suspect.deviations_above(span.loss, span.loss_variance) for suspect in self._suspects)
        self.helped = fall >= _HELPED_DEVIATIONS
        return span.offered >= (_FEWEST_PACKETS if fall >= _PLAIN_DEVIATIONS else self._packets)
