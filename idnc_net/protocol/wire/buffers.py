"""Many packets or datagrams in one buffer, so that none needs a Python object of its own."""

from __future__ import annotations

import mmap
from array import array
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

TRAIN_DATAGRAMS, TRAIN_BYTES = 64, 65_400  # what Linux cuts apart in one call

_SMALL_BYTES = 1 << 20

Bytes = bytes | bytearray | memoryview

Payloads = tuple[Bytes, int, int, int]
"""Packets of one size: their buffer, where the first begins, the distance from each to the next, and the size."""

Run = tuple[int, int, int, Payloads]
"""Consecutive uncoded packets under consecutive serials: the first serial, the first index, their count, and them."""

Slots = tuple[memoryview, int, bytearray, "array[int]"]
"""A ring's memory, the size of a slot, which slots hold a shorter packet, and the 16-bit sizes of those."""


def new_memory(size: int) -> memoryview:
    """Zeros that cost nothing until they are used. Past the start, where only bulk reaches, the pages are huge."""
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if size > _SMALL_BYTES and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE, _SMALL_BYTES)
    return memoryview(memory)


def single(payload: Bytes) -> Payloads:
    return payload, 0, len(payload), len(payload)


class Address(NamedTuple):
    host: str
    port: int


Audience = tuple[Address | None, ...]
"""Where a datagram goes. None stands for the group."""
GROUP: Audience = (None,)


class Train(NamedTuple):
    """Outgoing datagrams back to back, as the kernel takes them in one call. Only the last may be shorter."""

    data: bytes
    datagram_bytes: int
    audience: Audience = GROUP

    @classmethod
    def of(cls, datagram: bytes, audience: Audience = GROUP) -> Train:
        return cls(datagram, len(datagram), audience)

    def joined(self, other: Train) -> Train | None:
        """Both as one, if the kernel would cut that into the same datagrams."""
        (data, size, audience), (more, other_size, other_audience) = self, other
        fits = other_size == size or len(more) == other_size < size
        if not fits or len(data) % size or audience != other_audience:
            return None
        is_short = len(data) + len(more) <= min(TRAIN_BYTES, TRAIN_DATAGRAMS * size)
        return Train(data + more, size, audience) if is_short else None

    def datagrams(self) -> list[bytes]:
        data, size, _ = self
        return [data[at : at + size] for at in range(0, len(data), size)]


class Landing(NamedTuple):
    """Vacant slots of a receiver's ring, into which the socket may read the payloads that are expected next."""

    slots: memoryview
    payload_bytes: int
    first_index: int


class Batch(NamedTuple):
    """Incoming datagrams, each at the start of a slot. It is valid only until the socket is read again."""

    slots: bytearray | memoryview
    stride: int
    sizes: array[int] | memoryview
    """Of each datagram, as 16-bit integers."""
    landed: Bytes = b""
    """The payloads of the first few, which the socket put into a `Landing`. Their slots have a hole there."""
    landed_size: int = 0

    @classmethod
    def of(cls, datagrams: Sequence[bytes]) -> Batch:
        sizes = array("H", map(len, datagrams))
        stride = max(sizes, default=0) or 1
        return cls(bytearray().join([datagram.ljust(stride) for datagram in datagrams]), stride, sizes)

    def datagrams(self) -> list[bytes]:
        assert not self.landed
        slots, stride = self.slots, self.stride
        return [bytes(slots[n * stride : n * stride + size]) for n, size in enumerate(self.sizes)]
