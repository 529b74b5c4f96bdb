"""Leaves a part of a long path free now and then, so that another flow can show itself.

TCP gains about half a packet in each round trip. On a long path no trial lasts long enough for it to make a queue, so
it would stay crushed and unnoticed. An opening is narrow at first, which costs little. If it fills up it is widened
until the queue goes, and if it fills up again, someone else is there.
"""

from __future__ import annotations

from math import cbrt, inf
from statistics import median_high

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Span
from idnc_net.protocol.rate.crowding import QUEUE_S
from idnc_net.protocol.rate.growth import CALM_S
from idnc_net.protocol.rate.path import Path

_RENO_GAIN, _CUBIC_GAIN = 0.53, 0.4  # RFC 9438
_NARROW, _WIDER, _WIDEST, _PATIENCE = 0.06, 0.04, 0.2, 0.25
_LAN_S, _LONG_S, _SPARE_S, _SHORTEST_GAP_S = 0.005, 0.05, 0.1, 2.0
_ARRIVALS, _LOOK_S, _LEAST_QUEUE_S = 5, 0.04, 0.0005


def refill_s(free_bps: float, rtt_s: float, queue_bits: float = 0.0) -> float:
    """The time that CUBIC needs to take up so much more of a link, and then to build such a queue."""
    packets = (free_bps * rtt_s + queue_bits) / PACKET_BITS
    return min(packets / _RENO_GAIN * rtt_s, cbrt(packets / _CUBIC_GAIN))


def is_long(path: Path, limit_bps: float) -> bool:
    rtt_s = path.least_rtt_s
    return rtt_s > _LAN_S and refill_s(_NARROW * limit_bps, rtt_s, 2 * QUEUE_S * limit_bps) > _LONG_S


class Opening:
    def __init__(self, witness: Path, limit_bps: float, buffer_s: float, now: float) -> None:
        self.witness, self.is_filled, self._has_drained = witness, False, False
        self._queue_s = max(_LEAST_QUEUE_S, min(QUEUE_S, buffer_s / 3))
        self._arrivals: list[Arrival] = []
        self._open(_NARROW, limit_bps, now)

    @property
    def rate_bps(self) -> float:
        return (1 - self._free) * self._limit_bps

    def holds(self, at: float) -> bool:
        return self._began <= at < self._ends_at

    def is_outdated(self, limit_bps: float, now: float) -> bool:
        """A limit that has risen since may be what another flow has yielded."""
        return now >= (self._ends_at if limit_bps > (1 + _NARROW) * self._limit_bps else self._next_at)

    def observe(self, arrival: Arrival, batch_s: float, now: float) -> None:
        """The other flow's packets come in clumps, so it is enough if most of ours meet a queue."""
        if not self.holds(arrival.sent_at):
            return
        arrivals = self._arrivals
        arrivals.append(arrival)
        if len(arrivals) < _ARRIVALS or arrival.sent_at < arrivals[0].sent_at + _LOOK_S:
            return
        span, self._arrivals = Span(arrivals[0], arrival), [arrival]
        is_draining = span.arriving_s < (1 - self._free / 2) * span.sending_s
        queue_s = median_high(each.rtt_s for each in arrivals) - batch_s - self.witness.crowding.clear_rtt_s
        if queue_s < self._queue_s:
            self._has_drained = self._free > _NARROW
        elif not is_draining:
            self.fill(self._limit_bps, now)

    def fill(self, limit_bps: float, now: float) -> None:
        """The free part has been taken, and the path now carries so much for us."""
        if self._has_drained or self._free + _WIDER > _WIDEST:
            self.is_filled, self._ends_at = True, -inf
        else:
            self._open(self._free + _WIDER, limit_bps, now)

    def _open(self, free: float, limit_bps: float, now: float) -> None:
        rtt_s, self._free, self._limit_bps = self.witness.least_rtt_s, free, limit_bps
        # A flow that has filled it once may have lost a packet, and must first win back what it gave up.
        refilled = free if free == _NARROW else _PATIENCE
        length_s = refill_s(refilled * limit_bps, rtt_s, 2 * self._queue_s * limit_bps)
        self._began, self._ends_at = now, now + min(CALM_S, length_s + 2 * rtt_s + _SPARE_S)
        self._arrivals = []
        self._next_at = self._ends_at + (max(_SHORTEST_GAP_S, 2 * length_s) if free == _NARROW else 0.0)
