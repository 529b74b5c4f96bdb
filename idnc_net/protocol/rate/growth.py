"""How the rate and the bursts grow between cuts: quickly where no limit is known, and gently near a sure one."""

from __future__ import annotations

from math import inf

from idnc_net.protocol.rate.arrival import PACKET_BITS, Sent, Span
from idnc_net.protocol.rate.pacer import DEEPEST_S, SHALLOWEST_S

NEAR = 1.25
"""Two rates within this factor are the same limit."""
CALM_S = 5.0
"""What a trial has shown is trusted for so long."""

_ROUND_S, _LONGEST_ROUND_S = 0.02, 0.15
_ROUND_PACKETS, _WARY_ROUND_PACKETS, _PACKET_S = 24, 128, 0.01
_LEAST, _NEAR_LIMIT, _PAST_LIMIT, _MOST, _QUICKENING = 0.01, 0.06, 0.25, 1.0, 1.6
_REACH, _SURE_REACH = 1.5, 3  # times a limit, up to which it slows the growth
_BOLD_FACTOR, _LAN_S, _CLEAR = 4, 0.003, 0.85
_FINER, _CREEP, _CARRIED_MARGIN = 4, 0.003, 1.1


class Growth:
    def __init__(self, depth_s: float, sent: Sent) -> None:
        self.limit_bps, self.limited_at = 0.0, -inf
        """What the latest cut that helped found, and when."""
        self.peak_bps, self._peak_at = 0.0, -inf
        """The highest limit that was met lately."""
        self.has_overflowed = False
        """That limit showed as loss, and not as a queue."""
        self.depth_s = depth_s
        """For the pacer."""
        self.safe_depth_s = SHALLOWEST_S
        """The buffer that last overflowed held so much, so no such burst can overflow it."""
        self.sent_bps = 0.0
        """What really left in the last round."""
        self.round = sent
        self._step, self._round_packets = _MOST, _ROUND_PACKETS
        self._is_sure = self._is_clear = False
        self._deepen_at = sent.at + CALM_S

    def is_near_limit(self, rate_bps: float) -> bool:
        return 1 / NEAR < self.limit_bps / rate_bps < NEAR

    def is_at_sure_limit(self, rate_bps: float) -> bool:
        return self._is_sure and self.is_near_limit(rate_bps)

    def observe(self, step: Span) -> None:
        """What a path did between two reports."""
        if step.offered >= _ROUND_PACKETS / 2:
            self._is_clear = step.passed > _CLEAR

    def is_round_over(self, sent: Sent, reported_serial: int, timed_at: float, rtt_s: float) -> bool:
        """A round ends once everyone has reported on it, or in a large group once someone has and time is up."""
        elapsed_s = sent.at - self.round.at
        is_overdue = timed_at > self.round.at and elapsed_s > _LONGEST_ROUND_S + 2 * rtt_s
        if not (reported_serial > self.round.serial or is_overdue):
            return False
        # Time counts for packets too, so that a slow path does not also grow slowly.
        packets = sent.serial - self.round.serial + elapsed_s / _PACKET_S
        return packets >= self._round_packets and elapsed_s >= _ROUND_S / (2 if self._is_bold(rtt_s) else 1)

    def end_round(self, sent: Sent) -> None:
        self.sent_bps = 8 * (sent.wire_bytes - self.round.wire_bytes) / (sent.at - self.round.at)
        self.round = sent
        if sent.at >= self._deepen_at:
            self.depth_s, self._deepen_at = min(DEEPEST_S, 2 * self.depth_s), sent.at + CALM_S

    def grow(self, rate_bps: float, rtt_s: float, is_filling: bool) -> float:
        """A rate that was not used is not raised. One that seems to fill a well-known queue again only creeps."""
        if is_filling and self.is_at_sure_limit(rate_bps) and not self.has_overflowed:
            return rate_bps * (1 + _CREEP)
        factor = _BOLD_FACTOR if self._is_bold(rtt_s) else 1 + self._step
        rate_bps = max(rate_bps, min(rate_bps * factor, max(2, factor) * self.sent_bps))
        most = (
            _PAST_LIMIT if rate_bps < (_SURE_REACH if self._is_sure else _REACH) * self.limit_bps else _MOST
        )
        self._step = min(_NEAR_LIMIT if self.is_at_sure_limit(rate_bps) else most, self._step * _QUICKENING)
        return rate_bps

    def meet_limit(self, rate_bps: float, carried_bps: float, now: float) -> None:
        """A passing hiccup looks like a limit too, so the way back up is quick until the same one is met again."""
        self._is_sure, self.has_overflowed = self.is_near_limit(rate_bps), False
        self.limit_bps, self.limited_at = rate_bps, now
        self._step, self._round_packets = _LEAST if self._is_sure else _NEAR_LIMIT, _ROUND_PACKETS
        # A limit that was measured during an overflow lies above what the path has lately carried.
        peak_bps = min(rate_bps, _CARRIED_MARGIN * carried_bps)
        if peak_bps > self.peak_bps or now - self._peak_at > CALM_S:
            self.peak_bps, self._peak_at = peak_bps, now

    def overflow(
        self, rate_bps: float, carried_bps: float, trial_packets: int, held_s: float, now: float
    ) -> None:
        """Either the rate or the bursts were too much. Loss takes many packets to see, so rounds grow long."""
        was_smooth = self.depth_s == SHALLOWEST_S or self.depth_s * rate_bps < 4 * PACKET_BITS
        has_overflowed_before = self.has_overflowed
        self.meet_limit(rate_bps, carried_bps, now)
        if was_smooth and has_overflowed_before and self._is_sure:
            self._round_packets = max(_WARY_ROUND_PACKETS, trial_packets)
        self.has_overflowed = True
        known_s = self.safe_depth_s if self._is_sure else SHALLOWEST_S
        self.safe_depth_s = max(known_s, min(DEEPEST_S, 2 * self.depth_s, held_s))
        self.depth_s, self._deepen_at = max(self.safe_depth_s, self.depth_s / _FINER), now + CALM_S

    def forget_limit(self) -> None:
        self.limit_bps = self.peak_bps = 0.0
        self._step, self._round_packets = _PAST_LIMIT, _ROUND_PACKETS

    def _is_bold(self, rtt_s: float) -> bool:
        """On a LAN a mistake shows at once, so the first rounds can afford to be short and steep."""
        return self._is_clear and self.limited_at == -inf and rtt_s < _LAN_S
