"""The rates and the repairs of a running transfer, worked out from the results that it reports."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping

from idnc_net.protocol.results import SendResult

_SPAN_S = 3.0


def repairs_sent(result: SendResult) -> int:
    """Every transmission but each packet's first, so a stream's spares too."""
    return max(0, result.transmissions - result.packets)


class Rates:
    """Each receiver's rate over the last few seconds."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, Mapping[str, int]]] = deque()

    def update(self, now: float, delivered: Mapping[str, int]) -> dict[str, float]:
        """Give only those that are receiving: what a receiver held before says nothing of its rate."""
        self._samples.append((now, delivered))
        while len(self._samples) > 2 and now - self._samples[0][0] > _SPAN_S:
            self._samples.popleft()
        rates_bps = {}
        for key, latest in delivered.items():
            then, earlier = next((t, sample[key]) for t, sample in self._samples if key in sample)
            rates_bps[key] = 8 * max(0, latest - earlier) / (now - then) if now > then else 0.0
        return rates_bps

    def forget(self) -> None:
        self._samples.clear()
