"""The least of a figure that each receiver has, without reading all of them after every report."""

from __future__ import annotations

from heapq import heappop, heappush

_KEPT_PER_SLOT = 4
_FEW = 32  # are quicker to read than to keep in order


class Least:
    """A heap holds the values that each slot has had. Outdated ones are dropped when they come to the top."""

    def __init__(self) -> None:
        self._values: dict[int, int] = {}
        self._heap: list[tuple[int, int]] = []

    def put(self, slot: int, value: int) -> None:
        values = self._values
        if self._heap and values.get(slot) != value:
            heappush(self._heap, (value, slot))
            if len(self._heap) > _KEPT_PER_SLOT * len(values):
                self._heap.clear()
        values[slot] = value

    def forget(self, slot: int) -> None:
        del self._values[slot]

    def get(self) -> int:
        heap, values = self._heap, self._values
        if not heap:
            if len(values) <= _FEW:
                return min(values.values())
            heap += sorted(zip(values.values(), values, strict=True))
        while heap[0][0] != values.get(heap[0][1]):
            heappop(heap)
        return heap[0][0]
