"""The records of which a pass is made, and how they are found again in its stream. docs/protocol.md has the bytes."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from idnc_net.errors import IdncError
from idnc_net.protocol.advice import WRONG_DATA
from idnc_net.protocol.blocks.listing import MAX_LISTING_BYTES
from idnc_net.protocol.wire.buffers import new_memory

HEADER = Struct("!BII")
"""The kind, the block, and the length of the body."""


class Kind(IntEnum):
    DATA = 1
    ZEROS = 2
    HASH = 3
    LISTING = 4
    SEAL = 5


class Seal(NamedTuple):
    sha256: bytes
    """What results give for the whole source."""
    root: bytes
    """The hash of the listing, if there is one, and then of every block's hash."""


class Piece(NamedTuple):
    """A whole record, or a part of a DATA record."""

    kind: int
    block: int
    length: int
    at: int
    body: memoryview


class BadRecord(IdncError):
    def __init__(self) -> None:
        super().__init__(f"what arrived does not fit what the sender announced, {WRONG_DATA}")


class Records:
    def __init__(self) -> None:
        self._gathered = bytearray()
        self._header: tuple[int, int, int] | None = None
        self._at = 0

    def pieces(self, chunk: memoryview) -> Iterator[Piece]:
        """Those of DATA lie in the chunk itself."""
        while chunk:
            if self._header is None:
                missing = HEADER.size - len(self._gathered)
                self._gathered += chunk[:missing]
                chunk = chunk[missing:]
                if len(self._gathered) < HEADER.size:
                    return
                self._header, self._gathered, self._at = HEADER.unpack(self._gathered), bytearray(), 0
                if self._header[2] > MAX_LISTING_BYTES:
                    raise BadRecord
            (kind, block, length), at = self._header, self._at
            body, chunk = chunk[: length - at], chunk[length - at :]
            self._at += len(body)
            if self._at == length:
                self._header = None
            if kind != Kind.DATA:
                self._gathered += body
                if self._header:
                    return
                at, body, self._gathered = 0, memoryview(self._gathered), bytearray()
            elif not body:
                continue
            yield Piece(kind, block, length, at, body)


class PlainRecords:
    """Reads a plain stream of one file as if it were that file's DATA records."""

    def __init__(self, offset: int, size: int, block_bytes: int) -> None:
        self._offset, self._size, self._block_bytes = offset, size, block_bytes

    def pieces(self, chunk: memoryview) -> Iterator[Piece]:
        if self._offset + len(chunk) > self._size:
            raise BadRecord
        while chunk:
            block, at = divmod(self._offset, self._block_bytes)
            length = min(self._block_bytes, self._size - self._offset + at)
            body, chunk = chunk[: length - at], chunk[length - at :]
            self._offset += len(body)
            yield Piece(Kind.DATA, block, length, at, body)


class Unwrapper:
    """The other way round: makes one file's records into its bytes from `offset` on, for an output that is a pipe."""

    def __init__(self, offset: int, size: int, block_bytes: int) -> None:
        self._offset, self._size, self._block_bytes = offset, size, block_bytes
        self._records, self._zeros = Records(), new_memory(block_bytes)

    def unwrap(self, chunk: memoryview) -> Iterator[memoryview]:
        for kind, block, _, at, body in self._records.pieces(chunk):
            if kind not in (Kind.DATA, Kind.ZEROS):
                continue
            start = block * self._block_bytes + at
            if start > self._offset:
                raise BadRecord
            if kind == Kind.ZEROS:
                body = self._zeros[: self._size - start]
            if body := body[self._offset - start :]:
                self._offset += len(body)
                yield body
