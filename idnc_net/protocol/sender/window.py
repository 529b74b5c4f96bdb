"""The sender's sliding window of packets."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from operator import itemgetter

from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.buffers import Run, single
from idnc_net.protocol.wire.frames import crc32
from idnc_net.protocol.wire.limits import window_packets
from idnc_net.protocol.wire.messages import Coded

# Shares of the window. A file is read in a thread, which gets its next turn only after a batch or two have been sent.
_READ_SHARE, _FILE_AHEAD_SHARE, _PIPE_AHEAD_SHARE = 4, 2, 8
_FIRST_READ_SHARE = 128
_SMALLEST_PAYLOAD = 435  # of a sealed datagram of 548 bytes
_SLACK_MARKS = 256  # dropping the front of a list moves the rest, so it is done in steps


class Window:
    """Packets below `head` have been sent, and those from there to `tail` wait for their first turn.

    Invariant: the ring holds every packet from `base` to `tail`, with room for one more read whenever `has_room`.
    """

    def __init__(self, first: int, offset: int, payload_bytes: int, is_pipe: bool, crc: int = 0) -> None:
        self.head = self.tail = first
        self.payload_bytes = payload_bytes
        """Of the packets made from now on. A pipe's may be lowered, for a latecomer."""
        self.packets = window_packets(payload_bytes)
        self.offset = offset
        """Where in the stream the next byte read belongs."""
        self.crc = crc
        """Of a pipe so far."""
        self._first = self._base = first
        self._first_offset, self._is_pipe = offset, is_pipe
        self._read_ahead = self.packets // (_PIPE_AHEAD_SHARE if is_pipe else _FILE_AHEAD_SHARE)
        self._ring = Ring(self.packets + self.packets // _READ_SHARE + 1, payload_bytes)
        self._unfinished = 0
        """Bytes in the slot of packet `tail`. A file's packets are all full, so that an offset names a packet."""
        self._marks = [(first, offset, payload_bytes)]
        """Each begins packets of one size: the first one's index and offset, and that size."""

    @property
    def backlog(self) -> int:
        return self.tail - self.head

    @property
    def has_room(self) -> bool:
        return self.tail - self.head < self._read_ahead and self.tail - self._base <= self.packets

    def vacancy(self) -> memoryview:
        """Where the next bytes of the source are to be put, while the window `has_room`."""
        count = self.packets // _READ_SHARE
        if self._is_pipe:  # its packets may be shrunk before the read is over
            count = count * _SMALLEST_PAYLOAD // self._ring.slot_bytes
        else:  # the first reads are short, so that sending starts at once
            count = min(count, max(self.packets // _FIRST_READ_SHARE, 2 * (self.tail - self._first)))
        return self._ring.stretch(self.tail, count)[self._unfinished :]

    def fill(self, count: int) -> None:
        """So many bytes have been put into the `vacancy`. A pipe's short packet leaves at once."""
        ring, size = self._ring, self.payload_bytes
        whole, rest = divmod(self._unfinished + count, size)
        self.offset += count
        if self._is_pipe:
            self.crc = crc32(read := ring.stretch(self.tail, ring.slots)[:count], self.crc)
        if size < ring.slot_bytes:
            data = bytes(read)
            if whole:
                ring.store(self.tail, whole, (data, 0, size, size))
            if rest:
                ring.store(self.tail + whole, 1, single(data[-rest:]))
        else:
            ring.note(self.tail, whole, size)
        self.tail, self._unfinished = self.tail + whole, rest
        if self._is_pipe:
            self.flush()

    def append(self, packet: bytes, counted_bytes: int) -> None:
        """In place of `fill`: one packet, which holds so many bytes of the stream besides its frame."""
        self._ring.store(self.tail, 1, single(packet))
        self.tail, self.offset = self.tail + 1, self.offset + counted_bytes
        self._marks.append((self.tail, self.offset, self.payload_bytes))

    def flush(self) -> None:
        if self._unfinished:
            self._ring.note(self.tail, 1, self._unfinished)
            self.tail, self._unfinished = self.tail + 1, 0
            self._marks.append((self.tail, self.offset, self.payload_bytes))

    def shrink(self, payload_bytes: int) -> None:
        """Make a pipe's packets no longer than this from now on."""
        self.payload_bytes = min(self.payload_bytes, payload_bytes)
        self._marks.append((self.tail, self.offset, self.payload_bytes))

    def runs(self, serial: int, index: int, count: int) -> Iterator[Run]:
        """These packets, in runs of one size."""
        end = index + count
        while index < end:
            alike, payloads = self._ring.alike(index, end - index)
            yield serial, index, alike, payloads
            serial, index = serial + alike, index + alike

    def offset_of(self, index: int) -> int:
        index = min(index, self.tail)
        first, offset, size = self._marks[self._mark_of(index)]
        return offset + max(0, index - first) * size

    def place_of(self, offset: int) -> tuple[int, int]:
        """The packet that holds this offset, and the bytes before it there. Not for a pipe that has begun."""
        packets, skip = divmod(offset - self._first_offset, self.payload_bytes)
        return self._first + packets, skip

    def combine(self, serial: int, indices: Sequence[int]) -> Coded:
        return Coded(serial, indices, *self._ring.combine(indices, b""))

    def release(self, index: int) -> None:
        """Nobody needs the packets below this one any more."""
        self._base = min(index, self.head)
        if len(self._marks) > _SLACK_MARKS and (count := self._mark_of(self._base)) >= _SLACK_MARKS:
            del self._marks[:count]

    def _mark_of(self, index: int) -> int:
        return max(0, bisect_right(self._marks, index, key=itemgetter(0)) - 1)
