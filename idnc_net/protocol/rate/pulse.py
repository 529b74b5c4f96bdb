"""What one pulse, a moment at a raised rate, shows of the other flows on a link.

If the round trip is *long*, they cannot react within the pulse. A busy link of which we have a share p is then offered
p more for each doubling, which shows as a growing queue or as loss, and so gives p. A pause before such a pulse makes
room for it in the buffer, and shows how the queue moves without us. If the round trip is short, they yield at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Span
from idnc_net.protocol.rate.path import Path

PULSE_S = 0.06
PLAIN_LOAD, LEAST_GAIN = 1.25, 1.09
MEASURED_HALF = 0.6
"""A pulse overstates the share by about a fifth."""

_RISE_S, _BEHIND_S, _CRAMPED = 0.002, 0.005, 0.9


@dataclass(frozen=True, slots=True)
class Pulse:
    path: Path
    span: Span
    pause: Span
    base_bps: float
    """The rate between pulses, which this one multiplied by `gain`."""
    gain: float
    is_long: bool
    calm_s: float
    """The longest round trip since the last pulse, or 0 if none was timed."""

    @property
    def load(self) -> float:
        """What the link was offered, as a multiple of what it carried."""
        path, span = self.path, self.span
        kept = (1 - span.loss) / (1 - path.usual_loss) if path.may_overflow(span) else 1.0
        return span.arriving_s / span.sending_s / kept

    @property
    def carried_bps(self) -> float:
        """For us. It rests on what was really sent in the span, which may begin before the pulse does."""
        return self.span.sent_bps / self.load

    @property
    def share(self) -> float:
        """Ours, between pulses. The load rises by so much for each `base_bps` that we add."""
        added = (self.span.sent_bps - self.pause.sent_bps) / self.base_bps
        if self.pause.sending_s <= 0 or added < 0.5 or not self.is_behind:
            return (self.load - 1) / (self.gain - 1)
        return (self.load - self.pause.arriving_s / self.pause.sending_s) / added

    @property
    def was_clear(self) -> bool:
        """There was no queue at all since the last pulse."""
        return 0 < self.calm_s < self.path.least_rtt_s + _RISE_S / 2 + PACKET_BITS / self.base_bps / 2

    @property
    def is_behind(self) -> bool:
        """A queue that is not ours. A pulse that leaves no trace then only shows how small our share is."""
        return self._is_queued(self.span.first)

    @property
    def was_full(self) -> bool:
        """A queue stood before the pause. Otherwise the pulse went partly into room that nobody used."""
        return self._is_queued(self.pause.first)

    @property
    def is_far_behind(self) -> bool:
        """The queue is longer than a pause could empty."""
        return self.is_long and self.span.first.rtt_s > self.path.least_rtt_s + PULSE_S

    @property
    def is_swamped(self) -> bool:
        """A deep buffer that the other flow has just overfilled drops much, however small our share is."""
        return self.is_far_behind and self.path.may_overflow(self.span)

    @property
    def is_futile(self) -> bool:
        """Nobody yielded to it, so the queue may well be our own."""
        is_ours = not self.is_long or self.share > MEASURED_HALF
        has_gained = self.load <= PLAIN_LOAD or self.carried_bps >= LEAST_GAIN * self.base_bps
        return is_ours and not (has_gained or self.is_swamped)

    def is_felt(self, quiet_s: float, peak_bps: float) -> bool:
        """It overflowed, or it lengthened the queue. If that had stayed below `quiet_s`, it must do so plainly."""
        path, span = self.path, self.span
        calm_s = self.calm_s or span.first.rtt_s
        if not self.is_long and calm_s < quiet_s:
            # A flow that keeps little queue, as BBR does, still leaves a pulse less than the link used to carry.
            has_risen = span.last.rtt_s > calm_s + _RISE_S + 2 * path.noise_s
            is_held_back = has_risen and (span.last.rtt_s > quiet_s or self.load > LEAST_GAIN)
            return (is_held_back and self.carried_bps < _CRAMPED * peak_bps) or self.load > PLAIN_LOAD
        expected, run = path.bare_loss * span.offered, path.loss_run
        if span.lost >= expected + 2 * run + 2 * sqrt(expected * (2 * run - 1)):
            return True
        before_s = span.first.rtt_s + 2 * path.noise_s if self.is_long else calm_s
        return span.last.rtt_s > before_s + _RISE_S + PACKET_BITS / self.base_bps / 2

    def _is_queued(self, arrival: Arrival) -> bool:
        return self.is_long and arrival.rtt_s > self.path.least_rtt_s + _BEHIND_S + 3 * self.path.noise_s
