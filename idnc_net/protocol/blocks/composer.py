"""Makes the stream of one pass: of each block the bytes, the hash or nothing, as its receivers need."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from idnc_net.protocol.blocks.original import Original, Steps
from idnc_net.protocol.blocks.records import HEADER, Kind, Seal
from idnc_net.protocol.blocks.wants import LACKING, Wants
from idnc_net.protocol.hashing import Hashes
from idnc_net.protocol.wire.buffers import Bytes, new_memory

_TURN_BYTES, _TURN_STEPS = 1 << 20, 4096  # of work, after which the driver gets back what has been made
_NEEDED = re.compile(b"[^\0]")


class Mark(NamedTuple):
    """A place in the stream at which a receiver can begin."""

    position: int
    block: int
    carried_bytes: int
    """Of the source, in the stream before it. Zeros count, and hashes do not."""


@dataclass(slots=True)
class Plan:
    """What a pass carries. The composer may run in a thread, so only one side adds to each field."""

    wants: Wants
    uses_blake3: bool
    plain_from: int | None = None
    """If given, the stream is simply the file from this offset on, without records."""
    listings_asked: int = 0
    """With `wants`, this grows as latecomers join."""
    marks: list[Mark] = field(default_factory=list)
    """The composer appends to these, and sets the two below."""
    seal: Seal | None = None
    hashes: Hashes | None = None


class Composer:
    def __init__(self, original: Original, plan: Plan) -> None:
        self.is_finished = False
        self._original, self._plan = original, plan
        self._position, self._carried_bytes = plan.plain_from or 0, 0
        self._scratch = new_memory(HEADER.size + original.layout.block_bytes)
        self._room = self._rest = memoryview(b"")
        self._steps = self._records() if plan.plain_from is None else self._plain(plan.plain_from)

    def read_into(self, room: memoryview) -> int:
        """Does a bounded amount of work, and returns the count of bytes made, which may be 0 before the end."""
        self._room, work_limit = room, self._original.read_bytes + _TURN_BYTES
        for _ in range(_TURN_STEPS):
            if not self._rest:
                try:
                    self._rest = memoryview(next(self._steps) or b"")
                except StopIteration:
                    self.is_finished = True
                    break
                self._position += len(self._rest)
            count = min(len(self._rest), len(self._room))
            if self._rest.obj is not room.obj:  # or it was read into its place
                self._room[:count] = self._rest[:count]
            self._room, self._rest = self._room[count:], self._rest[count:]
            if not self._room or self._original.read_bytes >= work_limit:
                break
        return len(room) - len(self._room)

    def _records(self) -> Iterator[Bytes | None]:
        plan, original = self._plan, self._original
        # With this, each can leave when it has all.
        if plan.wants.seal and original.layout.count and original.is_hashed(plan.uses_blake3):
            seal = yield from self._seal()
            yield _record(Kind.SEAL, 0, seal.sha256 + seal.root)
        block = listings_sent = 0
        while True:
            self._mark(block)
            if listings_sent < plan.listings_asked:
                listings_sent = plan.listings_asked
                yield _record(Kind.LISTING, 0, original.listing or b"")
            if not (needed := _NEEDED.search(plan.wants.needs, block)):
                break
            block = needed.start()
            yield self._data(block) if needed[0][0] & LACKING else self._hash(block)
            block += 1
        if plan.wants.seal:
            yield from self._seal()

    def _plain(self, offset: int) -> Iterator[Bytes | None]:
        layout = self._original.layout
        first, skip = divmod(offset, layout.block_bytes)
        for block in range(first, layout.count):
            if not skip:
                self._mark(block)
            room = self._scratch if skip else self._room_for(layout.block_bytes)
            data, skip = self._original.load(block, room, self._plan.uses_blake3)[skip:], 0
            self._carried_bytes += len(data)
            yield data
        yield from self._seal()

    def _data(self, block: int) -> Bytes:
        original = self._original
        length = original.layout.place(block).length
        self._carried_bytes += length
        room = self._room_for(HEADER.size + length)
        if not original.is_zero(block):
            original.load(block, room[HEADER.size :], self._plan.uses_blake3)
        if original.is_zero(block):
            return _record(Kind.ZEROS, block, b"")
        HEADER.pack_into(room, 0, Kind.DATA, block, length)
        return room[: HEADER.size + length]

    def _hash(self, block: int) -> Bytes:
        digest = self._original.digest(block, self._plan.uses_blake3)
        is_zero = self._original.is_zero(block)
        return _record(Kind.ZEROS, block, b"") if is_zero else _record(Kind.HASH, block, digest)

    def _seal(self) -> Steps[Seal]:
        seal, self._plan.hashes = yield from self._original.seal(self._plan.uses_blake3)
        self._plan.seal = seal
        return seal

    def _room_for(self, length: int) -> memoryview:
        return self._room if length <= len(self._room) else self._scratch

    def _mark(self, block: int) -> None:
        self._plan.marks.append(Mark(self._position, block, self._carried_bytes))


def _record(kind: Kind, block: int, body: bytes) -> bytes:
    return HEADER.pack(kind, block, len(body)) + body
