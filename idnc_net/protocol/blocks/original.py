"""What a sender knows of its source: the hash of each block that it has read, and the hashes of the whole.

Invariant: a block that is read twice has the same hash both times, or the transfer fails. So whatever the passes
carry, and in whatever order, it is all of one source.

Work that may take long is a generator, which yields after each block so that its driver can attend to other things.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Generator, Iterable
from operator import itemgetter
from typing import Protocol, TypeAlias, TypeVar, cast

from idnc_net.errors import IdncError
from idnc_net.protocol import hashing
from idnc_net.protocol.blocks.layout import (
    DIGEST_BYTES,
    Layout,
    Place,
    digest_at,
    digest_of,
    digest_of_zeros,
    is_zero,
)
from idnc_net.protocol.blocks.records import Seal
from idnc_net.protocol.hashing import Hashes, SourceHasher
from idnc_net.protocol.wire.buffers import Bytes, new_memory

T = TypeVar("T")
Steps: TypeAlias = Generator[None, None, T]

_CHECKPOINTS, _FEWEST_BETWEEN = 1024, 32


def finished(steps: Steps[T]) -> T:
    """For a driver that has nothing else to attend to."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            return cast(T, stop.value)


class Files(Protocol):
    def read(self, place: Place, room: memoryview) -> bool:
        """Fill the room, or return False if the place is a hole. Raises if the file is seen to have changed."""

    def suspects(self) -> Iterable[int | None]:
        """For each file, its number if only the content can tell whether it has changed. Raises if it surely has."""

    def changed(self, file: int) -> IdncError: ...


class _Digests:
    def __init__(self, count: int) -> None:
        self.table = new_memory(count * DIGEST_BYTES + 1)[:-1]
        self.is_known = new_memory(count + 1)
        self.complete_below = 0


class Original:
    def __init__(self, layout: Layout, files: Files, listing: bytes | None = None) -> None:
        self.layout, self.listing = layout, listing
        self.read_bytes = 0
        self._files, self._usual = files, hashing.blake3 is not None
        self._digests = {uses_blake3: _Digests(layout.count) for uses_blake3 in {self._usual, False}}
        self._scratch, self._zeros = new_memory(layout.block_bytes), new_memory(layout.block_bytes)
        self._is_zero = new_memory(layout.count + 1)
        self._whole, self._hashed = SourceHasher(), 0
        """A single file is hashed as a whole too, and this has taken so many of its blocks."""
        self._checkpoints = [(0, self._whole.copy())]

    def is_zero(self, block: int) -> bool:
        """Known once the block has been read."""
        return bool(self._is_zero[block])

    def load(self, block: int, room: memoryview, uses_blake3: bool) -> memoryview:
        """The block's bytes, which lie at the start of the room unless they are a hole."""
        place = self.layout.place(block)
        data = room[: place.length]
        if not self._files.read(place, data):
            data = self._zeros[: place.length]
        self.read_bytes += place.length
        self._is_zero[block] = is_blank = data.obj is self._zeros.obj or is_zero(data)
        for kind in {self._usual, uses_blake3}:
            digest = digest_of_zeros(kind, place.length) if is_blank else digest_of(kind, data)
            digests = self._digests[kind]
            if digests.is_known[block] and digests.table[digest_at(block)] != digest:
                raise self._files.changed(place.file)
            digests.table[digest_at(block)], digests.is_known[block] = digest, 1
        if block == self._hashed and self.listing is None:
            self._hash_on(data)
        return data

    def digest(self, block: int, uses_blake3: bool) -> bytes:
        digests = self._digests[uses_blake3]
        if not digests.is_known[block]:
            self.load(block, self._scratch, uses_blake3)
        return bytes(digests.table[digest_at(block)])

    def is_hashed(self, uses_blake3: bool) -> bool:
        """A `seal` would take no reading."""
        return self._digests[uses_blake3].complete_below == self.layout.count

    def seal(self, uses_blake3: bool) -> Steps[tuple[Seal, Hashes]]:
        """It first makes sure that the source is still as it was read."""
        hashes = yield from self.hash_prefix(sum(self.layout.sizes))
        table = yield from self._table(uses_blake3)
        yield from self.check()
        return Seal(hashes.sha256, digest_of(uses_blake3, self.listing or b"", table)), hashes

    def check(self) -> Steps[None]:
        for file in self._files.suspects():
            yield
            for block in () if file is None else self.layout.blocks_of(file):
                self.load(block, self._scratch, self._usual)
                yield

    def hash_prefix(self, length: int) -> Steps[Hashes]:
        """Of a single file's first bytes. A tree has only one hash, which covers its listing and its blocks."""
        if self.listing is not None:
            return Hashes(digest_of(False, self.listing, (yield from self._table(self._usual))), None)
        whole, rest = divmod(length, self.layout.block_bytes)
        if length == self.layout.sizes[0]:
            whole, rest = self.layout.count, 0
        while self._hashed < whole:
            self.load(self._hashed, self._scratch, self._usual)
            yield
        known = [*self._checkpoints, (self._hashed, self._whole)]
        first, saved = known[bisect_right(known, whole, key=itemgetter(0)) - 1]
        hasher = saved.copy()
        for block in range(first, whole):
            hasher.update(self.load(block, self._scratch, self._usual))
            yield
        if rest:
            hasher.update(self.load(whole, self._scratch, self._usual)[:rest])
        return hasher.hashes()

    def _table(self, uses_blake3: bool) -> Steps[Bytes]:
        digests = self._digests[uses_blake3]
        while (block := digests.complete_below) < self.layout.count:
            if not digests.is_known[block]:
                self.load(block, self._scratch, uses_blake3)
            digests.complete_below += 1
            yield
        return digests.table

    def _hash_on(self, data: memoryview) -> None:
        self._whole.update(data)
        self._hashed += 1
        if self._hashed > self._checkpoints[-1][0] + max(_FEWEST_BETWEEN, self.layout.count // _CHECKPOINTS):
            self._checkpoints.append((self._hashed, self._whole.copy()))


class BytesFiles:
    """Files that lie in memory."""

    def __init__(self, *contents: bytes) -> None:
        self._contents = [memoryview(content) for content in contents]

    def read(self, place: Place, room: memoryview) -> bool:
        room[:] = self._contents[place.file][place.offset : place.offset + place.length]
        return True

    def suspects(self) -> Iterable[int | None]:
        return ()

    def changed(self, file: int) -> IdncError:
        return IdncError("the bytes changed while they were being sent: send a copy of them")
