"""A token bucket of wire bytes, whose depth is the largest burst that the path is trusted with."""

from __future__ import annotations

from math import inf

DEEPEST_S = 0.016
"""Time lost to a late timer is made up, up to this much: a few of a busy scheduler's time slices."""
SHALLOWEST_S = 0.00025
"""A Python sender cannot wake much more often."""

_BATCHES = 4  # in a full bucket. Bulk data leaves in batches, so that one wake-up sends many packets
_SHORTEST_BATCH_S = 0.0001
_LEAST_BYTES, _LEAST_DEEP_BYTES = 2 * 1514, 8 * 1514
_MAX_BATCH_BYTES = 1024 * 1514  # between two looks at the feedback


class Pacer:
    def __init__(self, rate_bps: float, now: float) -> None:
        self.rate_bps = rate_bps
        self.depth_s = DEEPEST_S
        self.most_bytes = inf
        """No burst may exceed what a receiver's socket holds."""
        self._tokens = float(_LEAST_DEEP_BYTES)
        self._at = now

    @property
    def batch_s(self) -> float:
        return max(_SHORTEST_BATCH_S, self.depth_s / _BATCHES)

    @property
    def depth_bytes(self) -> float:
        return max(
            _LEAST_DEEP_BYTES if self.depth_s == DEEPEST_S else _LEAST_BYTES,
            min(self.most_bytes, self.rate_bps / 8 * self.depth_s),
        )

    def allowance(self, now: float, bulk: bool) -> float:
        """The bytes that may leave now. The last datagram may overdraw it."""
        self._tokens = min(self.depth_bytes, self._tokens + max(0.0, now - self._at) * self.rate_bps / 8)
        self._at = now
        return (
            min(self._tokens, _MAX_BATCH_BYTES) if self._tokens >= (self._batch_bytes if bulk else 1.0) else 0
        )

    def spend(self, wire_bytes: int) -> None:
        self._tokens -= wire_bytes

    def ready_at(self, bulk: bool) -> float:
        return self.holds_at(self._batch_bytes if bulk else 1.0)

    def holds_at(self, wire_bytes: float) -> float:
        lacking = wire_bytes - self._tokens
        return self._at + (lacking + 1) * 8 / self.rate_bps if lacking > 0 else self._at

    @property
    def _batch_bytes(self) -> float:
        """A batch's last datagram overdraws, so a batch of one needs no saving up."""
        return max(
            1.0, min(_MAX_BATCH_BYTES, self.most_bytes / _BATCHES, self.rate_bps / 8 * self.batch_s) - 1514
        )
