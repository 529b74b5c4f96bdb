"""The measurements that rate control works from."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

PACKET_BITS = 8 * 1514


class Sent(NamedTuple):
    """The sender's running totals at one time."""

    at: float
    serial: int
    wire_bytes: int


class Arrival(NamedTuple):
    """One transmission that a report timed, with the running totals at that point."""

    sent_at: float
    rtt_s: float
    """Without the time for which the receiver held its report back."""
    wire_bytes: float
    paced_s: float
    """The time that those bytes would have taken at the pace, had nothing else held the sender up."""
    idles: int
    """How often the sender had run out of data."""
    offered: int
    received: int
    gaps: int


class Span(NamedTuple):
    """What a path did with the transmissions between two arrivals."""

    first: Arrival
    last: Arrival

    @property
    def offered(self) -> int:
        return self.last.offered - self.first.offered

    @property
    def lost(self) -> int:
        return max(0, self.offered - (self.last.received - self.first.received))

    @property
    def gaps(self) -> int:
        return self.last.gaps - self.first.gaps

    @property
    def loss(self) -> float:
        return min(0.99, self.lost / max(1, self.offered))

    @property
    def sending_s(self) -> float:
        return self.last.sent_at - self.first.sent_at

    @property
    def arriving_s(self) -> float:
        return self.sending_s + self.last.rtt_s - self.first.rtt_s

    @property
    def sent_bps(self) -> float:
        return 8 * (self.last.wire_bytes - self.first.wire_bytes) / max(self.sending_s, 1e-4)

    @property
    def drain_bps(self) -> float:
        """The rate at which transmissions came out of the path, counting those that were lost on the way."""
        return 8 * (self.last.wire_bytes - self.first.wire_bytes) / max(self.arriving_s, 1e-4)

    @property
    def delivered_bps(self) -> float:
        return self.drain_bps * (1 - self.loss)

    @property
    def passed(self) -> float:
        """The rate that arrived, as a share of the rate that was sent. A sender that is held up does not disturb it."""
        return (1 - self.loss) * min(1.0, max(self.sending_s, 1e-4) / max(self.arriving_s, 1e-4))

    @property
    def pace_bps(self) -> float:
        return (
            8
            * (self.last.wire_bytes - self.first.wire_bytes)
            / max(self.last.paced_s - self.first.paced_s, 1e-6)
        )

    @property
    def is_busy(self) -> bool:
        """The sender seldom ran out of data, so the rate was the controller's doing."""
        return self.last.idles - self.first.idles <= self.offered / 16

    @property
    def loss_variance(self) -> float:
        """Of `loss`, for losses that come in runs as long as these did (a two-state Gilbert channel)."""
        loss, run = self.loss, self.lost / max(1, self.gaps)
        return (
            max(1.0, self.lost * (1 - loss) * max(1.0, 2 * run * (1 - loss) - 1)) / max(1, self.offered) ** 2
        )

    def deviations_above(self, loss: float, variance: float = 0.0) -> float:
        return (self.loss - loss) / sqrt(self.loss_variance + variance)
