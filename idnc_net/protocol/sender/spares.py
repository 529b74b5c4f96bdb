"""XORs of a stream's latest packets, sent before anyone has reported a loss.

A spare covers the newest group of packets, and the groups one, three and seven before it. A loss that its own spare
does not mend is then mended by a later one, a round trip sooner than feedback could. No two of those distances differ
by the same amount, so two lost packets share at most one spare, and the others set them free.

Where each packet gets a spare and a round trip takes next to no time, the spare is a plain copy. That is no longer
than its packet, and so leaves in the same system call and arrives in the same wake-up.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import takewhile
from math import ceil, exp, inf

from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.wire.limits import MAX_COMBINED

MOST_PACKETS = 32
"""That leave at once. More are bulk data, whose repairs combine well."""

_DISTANCES = (0, 1, 3, 7)
_SPARES_A_LOSS = 12  # so from 8% on there is one for each packet, and under 1% of packets wait for a second
_LARGEST_GROUP, _QUICK_S = 16, 0.002
_BUSY = 0.6  # of the rate: spares never fill more, so that repairs and bursts find room
_MEMORY_S = 0.25
_REMEMBERED = 256


class Load:
    """What a stream's own packets take."""

    def __init__(self) -> None:
        self.bps = self.packets_per_s = self._at = 0.0

    def add(self, packets: int, wire_bytes: int, now: float) -> None:
        fade = exp(min(0.0, self._at - now) / _MEMORY_S)
        self.bps = self.bps * fade + 8 * wire_bytes / _MEMORY_S
        self.packets_per_s, self._at = self.packets_per_s * fade + packets / _MEMORY_S, now

    @property
    def gap_s(self) -> float:
        return 1 / self.packets_per_s if self.packets_per_s else inf


class Spares:
    def __init__(self, first: int) -> None:
        self.group = 0
        """The new packets for each spare, or 0 for no spares."""
        self.uncovered = first
        self._distances: Sequence[int] = _DISTANCES
        self._groups: deque[range] = deque(maxlen=_DISTANCES[-1] + 1)
        self._sent: deque[tuple[int, Sequence[int]]] = deque(maxlen=_REMEMBERED)
        """The serial of each, and its packets."""

    def review(self, loss: float, rtt_s: float, load: Load, rate_bps: float) -> None:
        share = min(_SPARES_A_LOSS * loss, _BUSY * rate_bps / max(1.0, load.bps) - 1)
        group = ceil(1 / share) if share * _LARGEST_GROUP >= 1 else 0
        # A packet waits half a group for its spare, which is of use only if feedback would take longer.
        self.group = group if group < 2 or (group - 1) * load.gap_s / 2 <= rtt_s else 0
        self._distances = (0,) if self.group == 1 and rtt_s < _QUICK_S else _DISTANCES

    def make(self, lowest: int, head: int) -> Iterator[Sequence[int]]:
        """The spares that the packets below `head` have earned. Packets below `lowest` are left out of them."""
        self.uncovered = max(self.uncovered, lowest) if self.group else head
        while self.group and head - self.uncovered >= self.group:
            self._groups.appendleft(range(self.uncovered, self.uncovered + self.group))
            self.uncovered += self.group
            indices = [
                index
                for back in self._distances
                if back < len(self._groups)
                for index in self._groups[back]
                if index >= lowest
            ]
            yield sorted(indices[:MAX_COMBINED])

    def note(self, serial: int, indices: Sequence[int]) -> None:
        self._sent.append((serial, indices))

    def excuse(self, row: Row) -> None:
        """It needs no repair of what a spare will give it that its report was too early to cover."""
        on_the_way = list(takewhile(lambda sent: sent[0] >= row.serial, reversed(self._sent)))
        while on_the_way and row.wants:
            point, wants = row.next, row.wants
            unknown = [
                index for index in on_the_way.pop()[1] if index >= point and wants >> (index - point) & 1
            ]
            if len(unknown) == 1:
                row.wants ^= 1 << (unknown[0] - point)
