"""Takes about half of a bottleneck on which another flow keeps a queue.

Such a flow fills any buffer, so neither delay nor loss says how much is ours to take. A pulse does: now and then the
rate is doubled for a moment. If the pulse passes without a trace, nobody else is there.

Behind a long queue each pulse measures our share, and the rate moves towards half. Otherwise it is half of the most
that the link has carried. While our share may be tiny or the link's size is unknown, the pulses are stronger. On a long
path they wait for the other flow to recover from the last.
"""

from __future__ import annotations

from math import inf

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent, Span
from idnc_net.protocol.rate.crowding import QUEUE_S
from idnc_net.protocol.rate.growth import CALM_S
from idnc_net.protocol.rate.opening import refill_s
from idnc_net.protocol.rate.path import HEAVY_LOSS, Path
from idnc_net.protocol.rate.pulse import LEAST_GAIN, MEASURED_HALF, PLAIN_LOAD, PULSE_S, Pulse

_SHARE, _PULSE_GAIN, _STRONG_GAIN = 0.5, 1.9, 5.0
_HALF_OF_LINK = 0.56  # of what a strong pulse gets, since the other flow keeps a part even then
_WARY_HALF = 0.4  # of a link whose queue the pause has emptied, where a pulse understates the share
_PULSE_PACKETS, _PULSE_REPORTS, _SURE_PULSES = 16, 3, 3
_LONG_S, _LONGEST_WAIT_S = 0.04, 10.0
_PULSES_APART, _SETTLING_S, _SHORTEST_PERIOD_S = 5, 0.15, 0.6
_LARGEST_CUT, LARGEST_RISE, _SMOOTHING, _FAR = 2.0, 4.0, 0.7, 1.5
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
        is_crowded = witness.floor_s > witness.least_rtt_s + PULSE_S
        self.fair_bps = limit_bps if is_crowded else min(limit_bps, _SHARE * max(limit_bps, peak_bps))
        self.is_over = self._is_in_doubt = self._is_link_known = False
        self._limit_bps, self._peak_bps, self._gain, self._queued_at = limit_bps, peak_bps, _PULSE_GAIN, now
        self._yielded_at = now if witness.crowding.seen_at > now - _ABSENCE_S else -inf
        """When the other flow last met a full link."""
        self._is_small = is_crowded
        """Our share may be so small that an ordinary pulse would be lost among the other flow's own swings."""
        self.own_bps = 0.0
        """What the path carries, if it ended because all of that proved to be ours."""
        self._link_bps = inf
        """The most that the link may carry."""
        self._felt_pulses = self._futile_pulses = 0
        self._span: Span | None = None
        self._before: Arrival | None = None
        """The last one before the pause."""
        self._paused_at = self._began = self._ends_at = -inf
        self._next_at = now + max(_SETTLING_S, 4 * witness.rtt_s * (witness.rtt_s < PULSE_S))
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
    def pulsed_until(self) -> float:
        return self._ends_at

    def interrupt(self, now: float) -> None:
        """Until now, something else has set the rate."""
        self._is_judged, self._calm_s = True, 0.0
        self._calm_from = now + self.witness.rtt_s
        self._next_at = self._calm_from + _SETTLING_S

    def rate_bps(self, sent: Sent) -> float:
        if self._is_judged and sent.at >= self._next_at and not self._is_refilling(sent.at):
            self._start_pulse(sent.at)
        if sent.at < self._began:
            return self.fair_bps / 8
        return self._gain * self.fair_bps if sent.at < self._ends_at else self.fair_bps

    def observe(self, arrival: Arrival, previous: Arrival, now: float) -> None:
        if arrival.sent_at <= self._paused_at or self._is_judged:
            self._before = arrival
        if self._began < arrival.sent_at <= self._ends_at:
            first = arrival if self._is_long else previous
            self._span = Span(self._span.first if self._span else first, arrival)
        elif arrival.sent_at > self._ends_at and not self._is_judged:
            self._judge(now)
        elif arrival.sent_at > self._calm_from:
            self._calm_s = max(self._calm_s, arrival.rtt_s)
            if (span := self.witness.lossy) and span.offered > 4 * _PULSE_PACKETS and span.loss < HEAVY_LOSS:
                self.witness.learn_loss(span, 16 * span.offered)  # no trial could tell whose it is

    def _is_refilling(self, now: float) -> bool:
        """Until the other flow has made a queue again, a pulse would only hold it down."""
        latest, rtt_s = self.witness.latest, self.witness.least_rtt_s
        is_clear = latest is not None and latest.rtt_s <= rtt_s + QUEUE_S
        return is_clear and now < self._yielded_at + min(_LONGEST_WAIT_S, refill_s(self.fair_bps / 2, rtt_s))

    def _start_pulse(self, now: float) -> None:
        witness, packets_s = self.witness, _PULSE_PACKETS * PACKET_BITS / (2 * self.fair_bps)
        length_s = max(PULSE_S, packets_s, _PULSE_REPORTS * witness.report_gap_s)
        self._is_long = witness.rtt_s > max(_LONG_S, length_s / _PULSE_REPORTS)
        is_strong = (self._is_small and self._is_long) or (self.is_confirmed and not self._is_link_known)
        self._gain = _STRONG_GAIN if is_strong else _PULSE_GAIN
        self._paused_at, self._began = now, now + length_s * self._is_long
        self._ends_at, self._span, self._is_judged = self._began + length_s, None, False

    def _judge(self, now: float) -> None:
        witness, span, before_bps = self.witness, self._span, self.fair_bps
        length_s = self._ends_at - self._began
        if span and span.sending_s > length_s / 4:
            pause = Span(self._before or span.first, span.first)
            self._learn(Pulse(witness, span, pause, before_bps, self._gain, self._is_long, self._calm_s))
        self._is_judged, self._calm_from, self._calm_s = True, now + length_s, 0.0
        if self._is_in_doubt or self._futile_pulses or not 1 / _FAR < self.fair_bps / before_bps < _FAR:
            self._next_at = now + length_s
        elif self.is_confirmed:
            lengths = 2 if self._clean_pulses else _PULSES_APART
            self._next_at = now + max(_SHORTEST_PERIOD_S, lengths * length_s, 2 * witness.rtt_s)
        else:
            self._next_at = now + max(length_s + _SETTLING_S / 2, 2 * witness.rtt_s)

    def _learn(self, pulse: Pulse) -> None:
        # A link that has slowed down is felt too, but only another flow brings a queue back between pulses.
        now = pulse.span.last.sent_at
        self._queued_at = self._queued_at if pulse.was_clear and not pulse.is_long else now
        is_felt = pulse.is_felt(self._quiet_s, self._peak_bps) and now < self._queued_at + CALM_S
        self._clean_pulses = 0 if is_felt else self._clean_pulses + 1
        self._futile_pulses = self._futile_pulses + 1 if pulse.is_futile else 0
        self.is_over = self._clean_pulses >= self._enough_clean_pulses(pulse) and not self._is_seen
        if pulse.load > _FAR and not pulse.is_swamped:  # the others offered no more than the link carries
            self._link_bps = pulse.span.sent_bps / (pulse.load - 1)
        if self._futile_pulses > self._spoilt_pulses(pulse):
            self.own_bps = min(self.fair_bps, LEAST_GAIN * pulse.carried_bps)
            self.is_over, self.witness.floor_s = True, self.witness.least_rtt_s
        elif not self.is_over:
            self._seek_half(pulse)
        if is_felt:
            self._felt_pulses, self._yielded_at = self._felt_pulses + 1, now

    def _spoilt_pulses(self, pulse: Pulse) -> int:
        """A flow that is known to be there can make so many in a row look futile."""
        return self._felt_pulses >= _SURE_PULSES if pulse.is_long else self.is_confirmed + self._is_seen

    def _seek_half(self, pulse: Pulse) -> None:
        if pulse.is_behind:
            self._step_to_half(pulse)
            self._is_link_known |= pulse.is_far_behind
        elif pulse.gain == _STRONG_GAIN:
            half_bps, self._is_small = _HALF_OF_LINK * pulse.carried_bps, False
            self._is_link_known = half_bps < PLAIN_LOAD * self.fair_bps and not pulse.is_futile
            if pulse.carried_bps > LEAST_GAIN * self.witness.crowding.clear_bps:
                self.fair_bps = max(self.fair_bps, half_bps)
        elif pulse.was_full:
            self.fair_bps *= max(1.0, min(_LARGEST_CUT, _WARY_HALF / max(0.01, pulse.share)))

    def _enough_clean_pulses(self, pulse: Pulse) -> int:
        if pulse.was_clear:
            return _CLEAN_PULSES_AT_FIRST + self.is_confirmed
        return _CLEAN_PULSES if self.is_confirmed or pulse.is_behind else _CLEAN_PULSES_AT_FIRST

    def _step_to_half(self, pulse: Pulse) -> None:
        # Within a pulse that is longer than the round trip, the other flow has begun to yield.
        wanted = MEASURED_HALF * min(1.0, self.witness.rtt_s / PULSE_S)
        step = (wanted / max(pulse.share, 0.01)) ** (_SMOOTHING if self._felt_pulses else 1)
        step = max(1 / _LARGEST_CUT, min(LARGEST_RISE if pulse.gain == _STRONG_GAIN else _LARGEST_CUT, step))
        # A swamped pulse leads to a cut only if the next one agrees.
        self._is_in_doubt = pulse.is_swamped and step < 1 and not self._is_in_doubt
        if not self._is_in_doubt:
            known_bps = min(self._peak_bps, self.witness.crowding.clear_bps)  # the link has carried so much
            self.fair_bps = min(max(step * self.fair_bps, _SHARE * known_bps), self._link_bps)
            is_room_left = _FAR * self._limit_bps < self.fair_bps < self._link_bps / _STRONG_GAIN
            self._is_small = step > _FAR and is_room_left
