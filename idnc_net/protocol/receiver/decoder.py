"""The receiver's window: instant decoding, kept XORs, and delivery in order.

Invariants: `limit - window <= delivered <= next <= head <= limit`. Every packet from `start` to `next` has
been held, and bit j of `held` says whether packet `next + j` is. A packet stays in the ring after delivery, as side
information, until the packet one window later has arrived. The ring's further slots are the socket's landing.
"""

from __future__ import annotations

from functools import reduce
from operator import xor as xor_int

from idnc_net.coding.kept import solution
from idnc_net.coding.matrix import bits, bitset_of, has_bit, lowest_bit
from idnc_net.coding.xor import xor
from idnc_net.protocol.ring import Ring, after
from idnc_net.protocol.wire.buffers import Landing, Payloads
from idnc_net.protocol.wire.limits import MAX_KEPT, MAX_KEPT_REPORTED, window_packets
from idnc_net.protocol.wire.messages import Coded, Malformed

_LANDING_SHARE = 16  # of the window: 1,024 standard packets, which is what one read of the socket takes


class Decoder:
    def __init__(self, start: int, payload_bytes: int, keep: bool, eliminate: bool = False) -> None:
        self.start = self.delivered = self.next = self.head = start
        self.window = window_packets(payload_bytes)
        self.limit = start + self.window
        """The sink has finished with all that lies a window below this packet, whose slots may be used again."""
        self.held = self.unusable = self.repairs = 0
        self.kept: dict[int, tuple[Coded, set[int]]] = {}
        """By serial, oldest first: each XOR with the packets still unknown in it."""
        self._payload_bytes, self._keep, self._eliminate = payload_bytes, keep, eliminate
        self._ring = Ring(self.window + self.window // _LANDING_SHARE, payload_bytes)

    def release(self, index: int) -> None:
        self.limit = index + self.window

    def holds(self, index: int) -> bool:
        return index < self.next or has_bit(self.held, index - self.next)

    def landing(self) -> Landing:
        return Landing(
            self._ring.stretch(self.head, self.window // _LANDING_SHARE), self._payload_bytes, self.head
        )

    def add_run(self, index: int, count: int, payloads: Payloads) -> bool:
        """Returns whether these are the newest packets, and none before them is missing."""
        if not 0 < payloads[3] <= self._payload_bytes:
            raise Malformed("out of range")
        end, head = index + count, self.head
        if index == self.next == head and end <= self.limit:
            self._ring.store(index, count, payloads)  # the usual case, kept short
            self.next = self.head = end
            return True
        if head <= index and end <= self.limit:  # the same behind a loss
            self._ring.store(index, count, payloads)
            self.head, self.held = end, self.held | ((1 << count) - 1) << (index - self.next)
            return False
        low, high = max(index, self.next), min(end, self.limit)
        if low >= high or (high - low == 1 and self.holds(low)):
            self.unusable += count
            return False
        self._store(low, high - low, after(payloads, low - index))
        if low < head:
            self.repairs += min(high, head) - low
            self._resolve(range(low, high))
            self._solve()
        return False

    def add_coded(self, coded: Coded) -> None:
        if len(coded.payload) > self._payload_bytes:
            raise Malformed("out of range")
        point, held, newest = self.next, self.held, max(coded.indices)
        if newest < point or newest >= self.limit or coded.indices[0] < self.start:
            self.unusable += 1
            return
        unknown = {index for index in coded.indices if index >= point and not (held >> (index - point)) & 1}
        if len(unknown) == 1:
            (index,) = unknown
            if self._decode(coded, index) and self.kept:
                self._resolve(range(index, index + 1))
                self._solve()
            return
        self.unusable += 1
        if unknown and self._keep:
            self.kept[coded.serial] = coded, unknown
            self.head = max(self.head, max(unknown) + 1)
            if len(self.kept) > MAX_KEPT:
                del self.kept[next(iter(self.kept))]
            self._solve()

    def packet(self, index: int) -> memoryview:
        """One that it holds."""
        return self._ring.packet(index)

    def skip_to(self, index: int) -> None:
        """Give up all below this packet, which is at or past `next`."""
        self.held >>= min(index - self.next, self.held.bit_length())
        in_order = lowest_bit(~self.held)
        self.start = self.delivered = index
        self.release(index)
        self.next, self.held, self.head = index + in_order, self.held >> in_order, max(self.head, index)
        self.kept = {serial: kept for serial, kept in self.kept.items() if kept[0].indices[0] >= index}

    def take(self, most_packets: int) -> memoryview:
        """Deliver the next packets in order, of which there must be one. Full ones stay where they lie."""
        if self.next == self.delivered + 1:
            self.delivered += 1
            return self._ring.packet(self.next - 1)
        count = min(most_packets, self.next - self.delivered)
        pieces = self._ring.pieces(self.delivered, count)
        taken, piece = next(pieces)
        if taken == 1 and count > 1:  # a write for each short packet would cost more than this copy
            taken, piece = count, memoryview(b"".join([piece, *(rest for _, rest in pieces)]))
        self.delivered += taken
        return piece

    def _store(self, index: int, count: int, payloads: Payloads) -> None:
        self._ring.store(index, count, payloads)
        if index + count > self.head:
            self.head = index + count
        held = self.held | ((1 << count) - 1) << (index - self.next)
        in_order = (~held & (held + 1)).bit_length() - 1
        self.next, self.held = self.next + in_order, held >> in_order

    def _decode(self, coded: Coded, index: int) -> bool:
        if coded.indices[0] < self.head - self.window:
            return False
        length, payload = self._ring.combine(
            [other for other in coded.indices if other != index], coded.payload
        )
        length ^= coded.length
        if not 0 < length <= len(coded.payload):
            return False
        self._store(index, 1, (payload, 0, length, length))
        self.repairs += 1
        return True

    def _resolve(self, learnt: range) -> None:
        """Peel the kept XORs: each that is left with one unknown packet gives it, which may free others."""
        pending = [learnt]
        while pending and self.kept:
            learnt = pending.pop()
            for serial, (coded, unknown) in list(self.kept.items()):
                unknown.difference_update(learnt)
                if len(unknown) > 1:
                    continue
                del self.kept[serial]
                for index in unknown:
                    if not self.holds(index) and self._decode(coded, index):
                        pending.append(range(index, index + 1))

    def _solve(self) -> None:
        """Decode what only several kept XORs together give. The sender counts on the reported ones alone."""
        while self._eliminate and len(self.kept) > 1:
            kept = list(self.kept.values())[-MAX_KEPT_REPORTED:]
            low = min(min(unknown) for _, unknown in kept)
            if not (found := solution([bitset_of(index - low for index in unknown) for _, unknown in kept])):
                return
            index, parts = low + found[0], [kept[place][0] for place in bits(found[1])]
            indices = sorted(reduce(lambda odd, part: odd ^ set(part.indices), parts, set[int]()))
            length = reduce(xor_int, (part.length for part in parts))
            if not self._decode(Coded(0, indices, length, xor([part.payload for part in parts])), index):
                return
            self._resolve(range(index, index + 1))
