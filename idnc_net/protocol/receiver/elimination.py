"""Decodes what only several kept XORs together give, for a policy that counts on that."""

from __future__ import annotations

from collections.abc import Callable

from idnc_net.coding.kept import solution
from idnc_net.coding.matrix import bits, bitset_of
from idnc_net.protocol.receiver.intake import Intake
from idnc_net.protocol.wire.buffers import Run
from idnc_net.protocol.wire.limits import MAX_KEPT_REPORTED
from idnc_net.protocol.wire.messages import Coded


def take_in_and_eliminate(
    take_in: Callable[[Run | Coded, float], None], intake: Intake, transmission: Run | Coded, arrived: float
) -> None:
    """The sender counts on the reported XORs alone."""
    take_in(transmission, arrived)
    while len(kept := intake.kept[-MAX_KEPT_REPORTED:]) > 1:
        point, held = intake.next, intake.held
        unknown = [
            bitset_of(index - point for index in coded.indices if index >= point) & ~held for coded in kept
        ]
        if not (found := solution(unknown)):
            return
        index, indices, length, total, size = point + found[0], set[int](), 0, 0, 0
        for part in (kept[place] for place in bits(found[1])):
            indices, length = indices ^ set(part.indices), length ^ part.length
            total, size = total ^ int.from_bytes(part.payload, "little"), max(size, len(part.payload))
        known_length, packet = intake.ring.combine(list(indices - {index}), total.to_bytes(size, "little"))
        if min(indices) < intake.head - intake.window or not 0 < length ^ known_length <= size:
            return
        intake.learn(index, packet[: length ^ known_length])
