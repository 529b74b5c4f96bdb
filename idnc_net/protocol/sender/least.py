"""The least of a figure that each receiver has, without reading all of them after every report."""

from __future__ import annotations

from heapq import heappop, heappush

_KEPT_PER_SLOT = 4


class Least:
    """A heap holds the values that each slot has had. Outdated ones are dropped when they come to the top."""

    def __init__(self) -> None:
        self._values: dict[int, int] = {}
        self._heap: list[tuple[int, int]] = []

    def put(self, slot: int, value: int) -> None:
        values = self._values
        if values.get(slot) == value:
            return
        values[slot] = value
        heappush(self._heap, (value, slot))
        if len(self._heap) > _KEPT_PER_SLOT * len(values):
            self._heap = sorted(zip(values.values(), values, strict=True))

    def forget(self, slot: int) -> None:
        del self._values[slot]

    def get(self) -> int:
        heap, values = self._heap, self._values
        while heap[0][0] != values.get(heap[0][1]):
            heappop(heap)
        return heap[0][0]
