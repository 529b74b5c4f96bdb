"""The C kernel's functions in numpy, for where there is no compiler. `_kernel.pyi` describes them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding.priority import TIE
from idnc_net.coding.twin_plan import plan
from idnc_net.coding.twin_plus import plus

__all__ = ["greedy", "mwvs", "plan", "plus"]

Cells = NDArray[np.bool_]
Values = NDArray[np.float64]


def mwvs(
    packets: int, wants: Sequence[int], has: Sequence[int], erasure: Sequence[float], alpha: float, /
) -> list[int]:
    wanted = _cells(packets, wants)
    if not wanted.any():
        return []
    group = wanted.cumsum(axis=1)
    undelivered, count = packets - wanted.argmax(axis=1), np.maximum(group[:, -1], 1)
    rate = (1 - np.asarray(erasure)) * (undelivered / count) ** float(alpha)
    return _search(wanted, _cells(packets, has), rate[:, None] * (group.max() - group + 1))


def greedy(packets: int, wants: Sequence[int], has: Sequence[int], urgency: Sequence[float], /) -> list[int]:
    wanted = _cells(packets, wants)
    return _search(wanted, _cells(packets, has), np.asarray(urgency, np.float64)[:, None] * wanted)


def _cells(packets: int, rows: Sequence[int]) -> Cells:
    size = (packets + 7) // 8
    packed = np.frombuffer(b"".join(row.to_bytes(size, "little") for row in rows), np.uint8)
    return np.unpackbits(packed.reshape(len(rows), size), axis=1, count=packets, bitorder="little") > 0


def _search(candidate: Cells, has: Cells, priority: Values) -> list[int]:
    chosen: list[int] = []
    packets = np.arange(candidate.shape[1])
    while True:
        rows, columns = candidate.any(axis=1), candidate.any(axis=0)
        packets = packets[columns]
        # Further vertices would add receivers to the clique, but no packet to the XOR.
        if len(packets) <= len(chosen) and set(packets.tolist()) <= set(chosen):
            return chosen
        candidate, has = candidate[rows][:, columns], has[rows][:, columns]
        priority = priority[rows][:, columns]
        row, column = _heaviest(candidate, has, priority * candidate)
        if packets[column] not in chosen:
            chosen.append(int(packets[column]))
        adjacent = np.outer(has[:, column], has[row])
        adjacent[:, column] = True
        adjacent[row] = False
        candidate = candidate & adjacent


def _heaviest(candidate: Cells, has: Cells, priority: Values) -> tuple[int, int]:
    side = has.astype(np.float64)
    # The rest of the column, as those above plus those below: a subtraction would lose small priorities.
    rest = np.zeros_like(priority)
    rest[1:] += priority[:-1].cumsum(axis=0)
    rest[:-1] += priority[:0:-1].cumsum(axis=0)[::-1]

    def weights(rows: NDArray[np.intp]) -> Values:
        degree: Values = rest[rows] + (side[rows] @ priority.T) @ side
        return priority[rows] * degree

    # No degree exceeds the sum of all priorities, so the likeliest receiver's weights rule out most others.
    top = priority.max(axis=1)
    rows = np.flatnonzero(top * priority.sum() >= weights(top.argmax(keepdims=True)).max() * (1 - 2 * TIE))
    weight, contending = weights(rows), priority[rows]
    tied = candidate[rows] & (weight >= weight.max() * (1 - TIE))
    tied &= contending >= contending[tied].max() * (1 - TIE)
    column, row = divmod(int(tied.T.argmax()), len(tied))
    return int(rows[row]), column
