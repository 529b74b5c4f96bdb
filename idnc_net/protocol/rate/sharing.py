"""Takes about half of a bottleneck on which another flow keeps a queue.

Such a flow fills any buffer, so neither delay nor loss says how much is ours to take. A pulse does: now and then the
rate is doubled for a moment. If the pulse passes without a trace, nobody else is there.

If the round trip is longer than a pulse, the other flow cannot react within it. A busy link of which we have a share p
is then offered p more than before, which shows as a growing queue or as loss, and so gives p. A pause before the pulse
makes room for it in the buffer, and shows how the queue moves without us. If the round trip is shorter, the other flow
yields at once. We then keep to half of what we had before. While our share may be tiny, the pulses are stronger.
"""

from __future__ import annotations

from math import inf, sqrt

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent, Span
from idnc_net.protocol.rate.path import HEAVY_LOSS, Path

_SHARE, _PULSE_GAIN, _STRONG_GAIN = 0.5, 1.9, 5.0
_MEASURED_SHARE = 0.6  # a pulse overstates the share by about a fifth
_PULSE_S, _PULSE_PACKETS, _PULSE_REPORTS = 0.06, 16, 3
_LONG_S = 0.04
_PULSES_APART, _SETTLING_S, _SHORTEST_PERIOD_S = 5, 0.15, 0.6
_LARGEST_CUT, LARGEST_RISE, _SMOOTHING, _FAR = 2.0, 4.0, 0.7, 1.5
_PLAIN_LOAD, _LEAST_GAIN = 1.25, 1.09
_RISE_S, _BEHIND_S = 0.002, 0.005
_CLEAN_PULSES, _CLEAN_PULSES_AT_FIRST, _ABSENCE_S = 5, 2, 2.0


class Sharing:
    def __init__(
        self, witness: Path, limit_bps: float, peak_bps: float, full_rtt_s: float, now: float
    ) -> None:
        """The path carries `limit_bps` for us, and has lately carried `peak_bps`.

        `full_rtt_s` is the round trip that led to the last cut.
        """
        self.witness, self._quiet_s = witness, (witness.floor_s + full_rtt_s) / 2
        # Behind a long queue that is not ours, the other flow has its half already.
        is_crowded = witness.floor_s > witness.least_rtt_s + _PULSE_S
        self.fair_bps = limit_bps if is_crowded else min(limit_bps, _SHARE * max(limit_bps, peak_bps))
        self.is_over = self._is_in_doubt = self._is_link_known = False
        self._limit_bps, self._gain = limit_bps, _PULSE_GAIN
        self._is_small = is_crowded
        """Our share may be so small that an ordinary pulse would be lost among the other flow's own swings."""
        self.own_bps = 0.0
        """What the path carries, if it ended because all of that proved to be ours."""
        self._link_bps = inf
        """The most that the link may carry."""
        self._felt_pulses = self._futile_pulses = 0
        self._pulse: Span | None = None
        self._before: Arrival | None = None
        """The last one before the pause."""
        self._paused_at = self._began = self._ends_at = -inf
        self._next_at = now + max(_SETTLING_S, 4 * witness.rtt_s * (witness.rtt_s < _PULSE_S))
        self._calm_from, self._calm_s = (now + self._next_at) / 2, 0.0
        """Between pulses, from this time on, the longest round trip."""
        self._is_judged, self._is_long, self._clean_pulses = True, False, 0

    @property
    def is_confirmed(self) -> bool:
        """One pulse may meet a delay by chance."""
        return self._felt_pulses >= 2 or self._is_seen

    @property
    def _is_seen(self) -> bool:
        """Lately a queue has stood that cannot have been ours."""
        return self.witness.crowding.seen_at > self._began - _ABSENCE_S

    @property
    def _was_clear(self) -> bool:
        """There was no queue at all since the last pulse."""
        return 0 < self._calm_s < self.witness.least_rtt_s + _RISE_S / 2 + PACKET_BITS / self.fair_bps / 2

    @property
    def pulsed_until(self) -> float:
        return self._ends_at

    def interrupt(self, now: float) -> None:
        """Until now, something else has set the rate."""
        self._is_judged, self._calm_s = True, 0.0
        self._calm_from = now + self.witness.rtt_s
        self._next_at = self._calm_from + _SETTLING_S

    def rate_bps(self, sent: Sent) -> float:
        if self._is_judged and sent.at >= self._next_at:
            self._start_pulse(sent.at)
        if sent.at < self._began:
            return self.fair_bps / 8
        return self._gain * self.fair_bps if sent.at < self._ends_at else self.fair_bps

    def observe(self, arrival: Arrival, previous: Arrival, now: float) -> None:
        if arrival.sent_at <= self._paused_at or self._is_judged:
            self._before = arrival
        if self._began < arrival.sent_at <= self._ends_at:
            first = arrival if self._is_long else previous
            self._pulse = Span(self._pulse.first if self._pulse else first, arrival)
        elif arrival.sent_at > self._ends_at and not self._is_judged:
            self._judge(now)
        elif arrival.sent_at > self._calm_from:
            self._calm_s = max(self._calm_s, arrival.rtt_s)
            if (span := self.witness.lossy) and span.offered > 4 * _PULSE_PACKETS and span.loss < HEAVY_LOSS:
                self.witness.learn_loss(span, 16 * span.offered)  # no trial could tell whose it is

    def _start_pulse(self, now: float) -> None:
        witness, packets_s = self.witness, _PULSE_PACKETS * PACKET_BITS / (2 * self.fair_bps)
        length_s = max(_PULSE_S, packets_s, _PULSE_REPORTS * witness.report_gap_s)
        self._is_long = witness.rtt_s > max(_LONG_S, length_s / _PULSE_REPORTS)
        is_strong = self._is_small if self._is_long else self.is_confirmed and not self._is_link_known
        self._gain = _STRONG_GAIN if is_strong else _PULSE_GAIN
        self._paused_at, self._began = now, now + length_s * self._is_long
        self._ends_at, self._pulse, self._is_judged = self._began + length_s, None, False

    def _judge(self, now: float) -> None:
        witness, pulse, before_bps = self.witness, self._pulse, self.fair_bps
        length_s = self._ends_at - self._began
        if pulse and pulse.sending_s > length_s / 4:
            self._learn(pulse)
        self._is_judged, self._calm_from, self._calm_s = True, now + length_s, 0.0
        if self._is_in_doubt or self._futile_pulses or not 1 / _FAR < self.fair_bps / before_bps < _FAR:
            self._next_at = now + length_s
        elif self.is_confirmed:
            lengths = 2 if self._clean_pulses else _PULSES_APART
            self._next_at = now + max(_SHORTEST_PERIOD_S, lengths * length_s, 2 * witness.rtt_s)
        else:
            self._next_at = now + max(length_s + _SETTLING_S / 2, 2 * witness.rtt_s)

    def _learn(self, pulse: Span) -> None:
        witness, is_felt, load = self.witness, self._is_felt(pulse), self._load(pulse)
        self._clean_pulses = 0 if is_felt else self._clean_pulses + 1
        self.is_over = self._clean_pulses >= self._enough_clean_pulses(pulse) and not self._is_seen
        # A deep buffer that the other flow has just overfilled drops much, however small our share is.
        is_swamped = (
            self._is_long
            and pulse.first.rtt_s > witness.least_rtt_s + _PULSE_S
            and witness.may_overflow(pulse)
        )
        if load > _FAR and not is_swamped:  # the others offered no more than the link carries
            self._link_bps = pulse.sent_bps / (load - 1)
        is_futile = self._has_gained_nothing(pulse) and not is_swamped
        self._futile_pulses = self._futile_pulses + 1 if is_futile else 0
        # On a short path, a flow that is known to be there can spoil a single pulse.
        enough_futile = 1 if self._is_long else 1 + self.is_confirmed + self._is_seen
        if self._futile_pulses >= enough_futile:  # nobody yielded, so the queue is our own
            self.own_bps = min(self.fair_bps, _LEAST_GAIN * pulse.sent_bps / load)
            self.is_over, witness.floor_s = True, witness.least_rtt_s
        elif self._is_long and not self.is_over:
            step = self._step_to_half(pulse)
            # Such a pulse leads to a cut only if the next one agrees.
            self._is_in_doubt = is_swamped and step < 1 and not self._is_in_doubt
            if not self._is_in_doubt:
                self.fair_bps = min(step * self.fair_bps, self._link_bps)
                self._is_small = (
                    step > _FAR and _FAR * self._limit_bps < self.fair_bps < self._link_bps / _STRONG_GAIN
                )
        elif not self._is_long and self._gain == _STRONG_GAIN:  # the link carries at least what arrived
            self._is_link_known = _SHARE * pulse.sent_bps / load < _PLAIN_LOAD * self.fair_bps
            self.fair_bps = max(self.fair_bps, _SHARE * pulse.sent_bps / load)
        self._felt_pulses += is_felt

    def _is_behind(self, pulse: Span) -> bool:
        """A queue that is not ours. A pulse that leaves no trace then only shows how small our share is."""
        witness = self.witness
        return self._is_long and pulse.first.rtt_s > witness.least_rtt_s + _BEHIND_S + 3 * witness.noise_s

    def _enough_clean_pulses(self, pulse: Span) -> int:
        if self._was_clear:
            return _CLEAN_PULSES_AT_FIRST + self.is_confirmed
        return _CLEAN_PULSES if self.is_confirmed or self._is_behind(pulse) else _CLEAN_PULSES_AT_FIRST

    def _step_to_half(self, pulse: Span) -> float:
        # Within a pulse that is longer than the round trip, the other flow has begun to yield.
        wanted = _MEASURED_SHARE * min(1.0, self.witness.rtt_s / _PULSE_S)
        step: float = (wanted / max(self._share(pulse), 0.01)) ** (_SMOOTHING if self._felt_pulses else 1)
        return max(1 / _LARGEST_CUT, min(LARGEST_RISE if self._gain == _STRONG_GAIN else _LARGEST_CUT, step))

    def _load(self, pulse: Span) -> float:
        """What the link was offered, as a multiple of what it carried."""
        witness = self.witness
        kept = (1 - pulse.loss) / (1 - witness.usual_loss) if witness.may_overflow(pulse) else 1.0
        return pulse.arriving_s / pulse.sending_s / kept

    def _has_gained_nothing(self, pulse: Span) -> bool:
        """By what was really sent in the span, which may begin before the pulse does."""
        load = self._load(pulse)
        is_ours = not self._is_long or self._share(pulse) > _MEASURED_SHARE
        return is_ours and load > _PLAIN_LOAD and pulse.sent_bps / load < _LEAST_GAIN * self.fair_bps

    def _share(self, pulse: Span) -> float:
        """The load rises by our share of the link for each `fair_bps` that we add."""
        pause = Span(self._before or pulse.first, pulse.first)
        added = (pulse.sent_bps - pause.sent_bps) / self.fair_bps
        if pause.sending_s <= 0 or added < 0.5:
            return (self._load(pulse) - 1) / (self._gain - 1)
        return (self._load(pulse) - pause.arriving_s / pause.sending_s) / added

    def _is_felt(self, pulse: Span) -> bool:
        """It overflowed, or it lengthened the queue. If nobody had refilled that queue, it must do so plainly."""
        calm_s = self._calm_s or pulse.first.rtt_s
        if not self._is_long and calm_s < self._quiet_s:
            return not self._was_clear and self._load(pulse) > _PLAIN_LOAD
        expected, run = self.witness.bare_loss * pulse.offered, self.witness.loss_run
        if pulse.lost >= expected + 2 * run + 2 * sqrt(expected * (2 * run - 1)):
            return True
        before_s = pulse.first.rtt_s + 2 * self.witness.noise_s if self._is_long else calm_s
        return pulse.last.rtt_s > before_s + _RISE_S + PACKET_BITS / self.fair_bps / 2
