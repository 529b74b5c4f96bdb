"""Takes about half of a bottleneck on which another flow keeps a queue.

Such a flow fills any buffer, so neither delay nor loss says how much is ours to take. The sender therefore swings its
rate about half of the link's capacity, and compares each step with the two beside it.

- Even the high steps fit an empty link. If they meet more delay or more loss than the low ones, someone else is there.
- While a queue stands, each further bit in flight lengthens the round trip by the time that the link takes to carry it.
  That gives the capacity, whatever the other flow has in flight.
- If as much comes out of the link in the low steps as in the high ones, the queue is our own.
"""

from __future__ import annotations

from collections import deque
from math import sqrt
from statistics import median
from typing import NamedTuple

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent, Span
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.swing import Step, Swing

DEPTH_S = 0.002
"""For the pacer. A burst gets little of a full buffer, and its own delay would pass for another flow's."""
LONG_QUEUE_S = 0.04
"""More than jitter explains."""

_SHARE = 0.55
_RISE_S, _LOSS_DEVIATIONS = 0.0006, 2
_MEDIAN_OF, _ENOUGH, _LOSS_STEPS = 5, 3, 12
_LEAST_SWING, _OVERFLOW, _LARGEST_RISE = 0.1, 0.01, 3
_EVEN = 0.8
_CERTAIN_STEPS, _PATIENCE_AT_FIRST_S, _PATIENCE_S, _PATIENCE_RTTS = 6, 0.3, 2.0, 5
_UNMEASURED_S = 10.0


class _Pool(NamedTuple):
    """Several spans as one."""

    loss: float
    variance: float
    delivered_bps: float

    @classmethod
    def of(cls, spans: list[Span]) -> _Pool:
        offered = max(1, sum(span.offered for span in spans))
        bits = sum(span.packet_bits * (span.offered - span.lost) for span in spans)
        return cls(
            loss=sum(span.lost for span in spans) / offered,
            variance=sum(span.loss_variance * span.offered**2 for span in spans) / offered**2,
            delivered_bps=bits / max(1e-4, sum(span.arriving_s for span in spans)),
        )


class Sharing:
    def __init__(self, witness: Path, last: Arrival, capacity_bps: float, now: float) -> None:
        self.witness, self.capacity_bps = witness, capacity_bps
        self.is_over = False
        self._swing = Swing(witness, last)
        self._steps: deque[Step] = deque(maxlen=_LOSS_STEPS)
        self._rises_s: deque[float] = deque(maxlen=_MEDIAN_OF)
        self._bit_times_s: deque[float] = deque(maxlen=_MEDIAN_OF)
        self._felt_steps, self._felt_at, self._measured_at = 0, now, now

    @property
    def fair_bps(self) -> float:
        return _SHARE * self.capacity_bps

    @property
    def is_certain(self) -> bool:
        """That another flow was there. A few steps may meet delay or loss by chance."""
        return self._felt_steps >= _CERTAIN_STEPS

    def rate_bps(self, sent: Sent) -> float:
        return self._swing.rate_bps(self.fair_bps, sent.at)

    def observe(self, arrival: Arrival, now: float) -> None:
        if not (step := self._swing.observe(arrival)):
            return
        self._steps.append(step)
        if len(self._steps) < 3:
            return
        three, witness = list(self._steps)[-3:], self.witness
        tolerance_s = witness.tolerance_s(_RISE_S + PACKET_BITS / self.capacity_bps / 2)
        queue_s = min(step.rtt_s for step in three) - witness.least_rtt_s - tolerance_s
        is_measured = self._compare(*three, has_queue=queue_s > 0)
        is_delayed, is_long = median(self._rises_s or [0.0]) > tolerance_s, queue_s > LONG_QUEUE_S
        if is_measured and (is_long or (is_delayed and len(self._bit_times_s) >= _ENOUGH)):
            self._revise_capacity(Span(three[0].span.first, step.span.last).sent_bps, now)
        self._judge(is_delayed, is_long, now)

    def _compare(self, before: Step, step: Step, after: Step, *, has_queue: bool) -> bool:
        """With the mean of its neighbours, so that a steady trend cancels. Returns whether that timed a bit."""
        if not before.is_high == after.is_high != step.is_high:
            return False
        longer_s = step.rtt_s - (before.rtt_s + after.rtt_s) / 2
        more = step.in_flight - (before.in_flight + after.in_flight) / 2
        self._rises_s.append(longer_s if step.is_high else -longer_s)
        span, loss = Span(before.span.first, after.span.last), self.witness.usual_loss
        # An empty buffer does not show what is taken away, and a full one does not show what is added.
        is_full = span.deviations_above(loss + _OVERFLOW) >= 1
        if not has_queue or is_full or abs(more) <= max(2, _LEAST_SWING * step.span.offered):
            return False
        self._bit_times_s.append(longer_s * (1 - loss) / (more * span.packet_bits))
        return True

    def _revise_capacity(self, sent_bps: float, now: float) -> None:
        self._measured_at = now
        if (bit_s := median(self._bit_times_s)) > 0:
            measured_bps = min(1 / bit_s, _LARGEST_RISE * sent_bps / _SHARE)
            # The other flow's own cut looks like a slow link, so the first few measurements only raise the capacity.
            is_sure = len(self._bit_times_s) >= _ENOUGH
            self.capacity_bps = measured_bps if is_sure else max(self.capacity_bps, measured_bps)

    def _judge(self, is_delayed: bool, is_long: bool, now: float) -> None:
        witness = self.witness
        high = _Pool.of([step.span for step in self._steps if step.is_high])
        low = _Pool.of([step.span for step in self._steps if not step.is_high])
        carried_bps = high.delivered_bps / (1 - witness.usual_loss)
        if is_delayed and len(self._rises_s) >= _ENOUGH and low.delivered_bps > _EVEN * high.delivered_bps:
            self.capacity_bps, self._felt_steps, self.is_over = carried_bps, 0, True
            witness.floor_s = witness.least_rtt_s
            return
        self.capacity_bps = max(self.capacity_bps, carried_bps)
        if is_delayed or high.loss - low.loss > _LOSS_DEVIATIONS * sqrt(high.variance + low.variance):
            self._felt_steps, self._felt_at = self._felt_steps + 1, now
        # TCP leaves a link idle for a while after a loss. And a capacity that cannot be measured may have changed.
        patience_s = _PATIENCE_S if self.is_certain or is_long else _PATIENCE_AT_FIRST_S
        is_alone = now - self._felt_at > max(patience_s, _PATIENCE_RTTS * witness.rtt_s)
        self.is_over = is_alone or now - self._measured_at > _UNMEASURED_S
