"""The receiver's window: instant decoding, kept XORs, and delivery in order. native/decoder.h does the same in C.

Invariants: `limit - window <= delivered <= next <= head <= limit`. Every packet from `start` to `next` has
been held, and bit j of `held` says whether packet `next + j` is. A packet stays in the ring after delivery, as side
information, until the packet one window later has arrived. The ring's further slots are the socket's landing.
"""

from __future__ import annotations

from idnc_net.coding.matrix import lowest_bit, ones
from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.buffers import Payloads
from idnc_net.protocol.wire.limits import MAX_KEPT
from idnc_net.protocol.wire.messages import Coded

_LAST_INDEX = 1 << 63


class Decoder:
    def __init__(self, ring: Ring, start: int, window: int, keep: bool) -> None:
        self.start = self.delivered = self.next = self.head = start
        self.ring, self.window, self._keep = ring, window, keep
        self.limit = start + window
        """The sink has finished with all that lies a window below this packet, whose slots may be used again."""
        self.held = self.unusable = self.repairs = 0
        self.kept: list[Coded] = []
        """Oldest first. Each has two or more unknown packets."""

    def release(self, index: int, /) -> None:
        self.limit = max(self.limit, min(index, self.delivered) + self.window)

    def skip_to(self, index: int, /) -> None:
        """Give up all below this packet."""
        index = max(self.next, min(index, _LAST_INDEX))
        self.held >>= min(index - self.next, self.held.bit_length())
        self.start = self.delivered = self.next = index
        self.limit, self.head = index + self.window, max(self.head, index)
        self._pass_held()
        self.kept = [coded for coded in self.kept if coded.indices[0] >= index]

    def take(self, most_packets: int, /) -> memoryview:
        """Deliver the next packets in order, of which there must be one. Full ones stay where they lie."""
        count = min(most_packets, self.next - self.delivered)
        pieces = self.ring.pieces(self.delivered, count)
        taken, piece = next(pieces)
        if taken == 1 and count > 1:  # a write for each short packet would cost more than this copy
            taken, piece = count, memoryview(b"".join([piece, *(rest for _, rest in pieces)]))
        self.delivered += taken
        return piece

    def _add_run(self, index: int, count: int, payloads: Payloads) -> bool:
        """Returns whether these are the newest packets, and none before them is missing."""
        head, low, high = self.head, max(index, self.next), min(index + count, self.limit)
        is_in_order = index == self.next == head and high == index + count
        if low >= high or (high - low == 1 and self.held >> (low - self.next) & 1):
            self.unusable += count
            return False
        buffer, at, stride, size = payloads
        self._store(low, high - low, (buffer, at + (low - index) * stride, stride, size))
        if low < head:
            self.repairs += min(high, head) - low
            self._peel()
        return is_in_order

    def _add_coded(self, coded: Coded) -> None:
        newest = max(coded.indices)
        unknown = [] if newest >= self.limit or coded.indices[0] < self.start else self._unknown(coded)
        if len(unknown) == 1:
            if self._decode(coded, unknown[0]):
                self._peel()
            return
        self.unusable += 1
        if unknown and self._keep:
            self.head, self.kept = max(self.head, newest + 1), [*self.kept[1 - MAX_KEPT :], coded]

    def _unknown(self, coded: Coded) -> list[int]:
        point, held = self.next, self.held
        return [index for index in coded.indices if index >= point and not held >> (index - point) & 1]

    def _store(self, index: int, count: int, payloads: Payloads) -> None:
        self.ring.store(index, count, payloads)
        self.head = max(self.head, index + count)
        self.held |= ones(count) << (index - self.next)
        self._pass_held()

    def _pass_held(self) -> None:
        in_order = lowest_bit(~self.held)
        self.next, self.held = self.next + in_order, self.held >> in_order

    def _decode(self, coded: Coded, index: int) -> bool:
        if coded.indices[0] < max(self.head, index + 1) - self.window:
            return False
        length, payload = self.ring.combine(
            [other for other in coded.indices if other != index], coded.payload
        )
        length ^= coded.length
        if not 0 < length <= len(coded.payload):
            return False
        self._store(index, 1, (payload, 0, length, length))
        self.repairs += 1
        return True

    def _peel(self) -> None:
        """Each kept XOR that is left with one unknown packet gives it, which may free others."""
        has_learnt = True
        while has_learnt:
            waiting, self.kept, has_learnt = self.kept, [], False
            for coded in waiting:
                if len(unknown := self._unknown(coded)) > 1:
                    self.kept.append(coded)
                elif unknown:
                    has_learnt |= self._decode(coded, unknown[0])
