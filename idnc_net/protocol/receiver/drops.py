"""Counts the datagrams that a receiver has dropped, by reason."""

from __future__ import annotations

from collections import Counter

from idnc_net.protocol.wire.limits import STANDARD_DATAGRAM


class Drops:
    def __init__(self, datagram_bytes: int) -> None:
        self._counts: Counter[str] = Counter()
        self.longest_bytes = max(STANDARD_DATAGRAM, datagram_bytes)
        """That any of its interfaces has carried, since a pass keeps its size when the route changes.

        The driver may cut a longer datagram short.
        """

    @property
    def counts(self) -> dict[str, int]:
        return dict(self._counts)

    def allow(self, datagram_bytes: int) -> None:
        self.longest_bytes = max(self.longest_bytes, datagram_bytes)

    def count(self, reason: str, item: object, may_hear_twice: bool) -> str:
        """Returns the true reason. A receiver that moves between multicast and unicast hears much twice."""
        if reason == "corrupted" and isinstance(item, bytes) and len(item) > self.longest_bytes:
            reason = "too long"
        if not (reason == "stale" and may_hear_twice):
            self._counts[reason] += 1
        return reason
