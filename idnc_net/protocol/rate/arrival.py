"""The measurements that rate control works from."""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

PACKET_BITS = 8 * 1514


@dataclass(slots=True)
class Sent:
    """The sender's running totals at one time."""

    at: float
    serial: int
    wire_bytes: int


@dataclass(slots=True)
class Arrival:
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


class Span:
    """What a path did with the transmissions between two arrivals."""

    __slots__ = ("arriving_s", "first", "gaps", "last", "loss", "lost", "offered", "sending_s")

    def __init__(self, first: Arrival, last: Arrival) -> None:
        self.first, self.last, self.gaps = first, last, last.gaps - first.gaps
        self.offered = offered = last.offered - first.offered
        self.lost = lost = max(0, offered - (last.received - first.received))
        self.loss = min(0.99, lost / max(1, offered)) if lost else 0.0
        self.sending_s = last.sent_at - first.sent_at
        self.arriving_s = self.sending_s + last.rtt_s - first.rtt_s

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
