"""What a receiver has delivered in order, and whether it is what was sent."""

from __future__ import annotations

from collections.abc import Iterable

from idnc_net.protocol import hashing
from idnc_net.protocol.blocks.layout import new_hasher
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.frames import crc32
from idnc_net.protocol.wire.messages import Announce, Attributes, End, Order


class Output:
    def __init__(self, announce: Announce | None = None, rewindable: bool = False) -> None:
        self.offset = self.resumed_bytes = 0
        """Where in the stream the next byte belongs."""
        self.live_from: int | None = None
        self.sha256: bytes | None = None
        """Of what was delivered, once that is verified."""
        self.attributes: Attributes | None = announce.attributes if announce else None
        """The latest told: the file's mode may have been changed before its sender was restarted."""
        self.skipped, self.wait_s = 0, 0.0
        """Of a framed stream: the packets that it has given up, and how late it has lately passed the others on."""
        self.was_cut_off = False
        self._rewindable = rewindable
        self._crc = 0
        self.announced_length: int | None = None
        self._choose_hash(announce is not None and announce.offers_blake3)

    @property
    def digest(self) -> bytes:
        return self._hasher.digest()

    @property
    def has_grown(self) -> bool:
        """Some bytes have been delivered, besides those that were found."""
        return self.offset != (self.live_from or self.resumed_bytes)

    def resume(self, chunk: Bytes) -> None:
        """The sink holds these bytes already."""
        self._hasher.update(chunk)
        self.offset = self.resumed_bytes = self.offset + len(chunk)

    def continues(self, order: Order) -> bool:
        return not self.offset or (order.offset == self.offset and not order.live)

    def rewind(self) -> bool:
        """Start over, if the sink can."""
        if self._rewindable:
            self.offset = self.resumed_bytes = 0
            self._choose_hash(self.uses_blake3)
        return self._rewindable

    def follow(self, order: Order, announce: Announce) -> None:
        self.announced_length = announce.length
        self.attributes = announce.attributes or self.attributes
        if not self.offset:  # only a latecomer itself can compute the SHA-256 of its part of the stream
            self._choose_hash(announce.offers_blake3 and not order.live)
        if order.live:
            self.offset, self.live_from, self._crc = order.offset, order.offset, order.crc

    def rejoin(self, order: Order, is_same_sender: bool) -> None:
        """In place of `follow`, for a viewer that was cut off. It can only estimate what it has missed."""
        if self.skipped or order.offset != self.offset or not is_same_sender:
            self.was_cut_off = True
            missed_bytes = order.offset - self.offset if is_same_sender else 0
            self.skipped = max(self.skipped + 1, missed_bytes // order.payload_bytes)

    def pass_on(self, chunk: memoryview) -> memoryview:
        self.offset += len(chunk)
        self._hasher.update(chunk)
        if self.live_from is not None:
            self._crc = crc32(chunk, self._crc)
        return chunk

    def verify(self, end: End) -> bool:
        """A live receiver never saw the start of the stream, so it checks the CRC-32, which can be continued."""
        if self.skipped:
            return True  # nothing can be checked, and nothing is claimed
        if self.live_from is not None:
            is_sound = self._crc == end.crc
        else:
            is_sound = self.digest == (end.blake3 if self.uses_blake3 else end.sha256)
        if is_sound and self.offset == end.length and self.announced_length in (None, end.length):
            self.sha256 = end.sha256 if self.uses_blake3 else self.digest
        return self.sha256 is not None

    def matches(self, stored: Iterable[Bytes]) -> bool:
        """Whether these are the very bytes that were delivered."""
        hasher = new_hasher(self.uses_blake3)
        for chunk in stored:
            hasher.update(chunk)
        return hasher.digest() == self.digest

    def _choose_hash(self, may_use_blake3: bool) -> None:
        self.uses_blake3 = may_use_blake3 and hashing.blake3 is not None
        self._hasher = new_hasher(self.uses_blake3)
