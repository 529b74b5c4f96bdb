"""The memory in which both sides hold their packets."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from idnc_net.protocol.wire.buffers import Bytes, Payloads, new_memory
from idnc_net.protocol.wire.frames import combine, store


class Ring:
    """Fixed slots, back to back: packet i lies in slot i modulo their number.

    So consecutive full packets are one stretch of memory, which a socket, a hash or a file takes as it is. The ring
    does not know which packets it holds. That is its owner's business.
    """

    def __init__(self, slots: int, slot_bytes: int) -> None:
        self.slots, self.slot_bytes = slots, slot_bytes
        self._memory = new_memory(slots * slot_bytes)
        self._is_short = bytearray(slots)
        self._short_sizes = array("H", bytes(2 * slots))
        self.parts = parts = self._memory, slot_bytes, self._is_short, self._short_sizes
        self.store: Callable[[int, int, Payloads], None] = partial(store, parts)
        """Takes the first index, the count and the payloads. Those that lie in their slots already are not copied."""
        self.combine: Callable[[Sequence[int], Bytes], tuple[int, bytes]] = partial(combine, parts)
        """The XOR of these packets' lengths, and that of the packets and the bytes given."""

    def stretch(self, index: int, count: int) -> memoryview:
        """The slots of so many packets from this one on, or of those before the ring's end."""
        at = index % self.slots * self.slot_bytes
        return self._memory[at : at + count * self.slot_bytes]

    def packet(self, index: int) -> memoryview:
        slot = index % self.slots
        at = slot * self.slot_bytes
        return self._memory[at : at + (self._short_sizes[slot] if self._is_short[slot] else self.slot_bytes)]

    def note(self, index: int, count: int, size: int) -> None:
        """So many packets of this size have been written into one stretch."""
        slot, is_short = index % self.slots, size < self.slot_bytes
        self._is_short[slot : slot + count] = (b"\1" if is_short else b"\0") * count
        if is_short:
            self._short_sizes[slot : slot + count] = array("H", [size]) * count

    def alike(self, index: int, count: int) -> tuple[int, Payloads]:
        """The leading packets of this range that have one size and lie in one stretch, with their number."""
        slot, size = index % self.slots, self.slot_bytes
        end = min(slot + count, self.slots)
        if self._is_short[slot]:
            size, stop = self._short_sizes[slot], slot + 1
            while stop < end and self._is_short[stop] and self._short_sizes[stop] == size:
                stop += 1
        elif (stop := self._is_short.find(1, slot, end)) < 0:
            stop = end
        return stop - slot, (self._memory, slot * self.slot_bytes, self.slot_bytes, size)

    def pieces(self, index: int, count: int) -> Iterator[tuple[int, memoryview]]:
        """These packets as stretches of the stream, each with the number of packets in it."""
        end = index + count
        while index < end:
            if self._is_short[index % self.slots]:
                taken, piece = 1, self.packet(index)
            else:
                taken = self.alike(index, end - index)[0]
                piece = self.stretch(index, taken)
            yield taken, piece
            index += taken
