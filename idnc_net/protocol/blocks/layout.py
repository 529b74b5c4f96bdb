"""How files are cut into numbered blocks, and how a block is hashed."""

from __future__ import annotations

import hashlib
from array import array
from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from idnc_net.protocol import hashing
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.limits import MAX_BLOCK_BYTES

DIGEST_BYTES = 32

# Small blocks send less after a change. Each costs both sides some 20 µs, and the sender 41 bytes to compare it.
_SMALL_BLOCK_BYTES, _USUAL_BLOCK_BYTES = 1 << 14, 1 << 17
_FEW_BLOCKS, _MANY_BLOCKS = 1 << 11, 1 << 18


def block_bytes_for(size: int) -> int:
    """A power of two that grows with a source of this size, so that the table of hashes stays small."""
    wanted = max(_SMALL_BLOCK_BYTES, min(_USUAL_BLOCK_BYTES, size // _FEW_BLOCKS), size // _MANY_BLOCKS)
    return min(MAX_BLOCK_BYTES, 1 << (wanted - 1).bit_length())


def new_hasher(uses_blake3: bool) -> hashing.Hasher:
    return hashing.blake3() if uses_blake3 and hashing.blake3 else hashlib.sha256()


def digest_of(uses_blake3: bool, *parts: Bytes) -> bytes:
    hasher = new_hasher(uses_blake3)
    for part in parts:
        hasher.update(part)
    return hasher.digest()


@lru_cache(16)
def digest_of_zeros(uses_blake3: bool, length: int) -> bytes:
    return digest_of(uses_blake3, bytes(length))


def is_zero(data: Bytes) -> bool:
    return not (any(data[:8]) or any(data[-8:])) and bytes(len(data)) == bytes(data)


class Place(NamedTuple):
    file: int
    offset: int
    length: int


class Layout:
    """Each file begins a new block, so a file that grows or goes leaves the blocks of the others as they were."""

    def __init__(self, sizes: Iterable[int], block_bytes: int) -> None:
        self.sizes, self.block_bytes = array("Q", sizes), block_bytes
        self._firsts = array("Q", accumulate((-(-size // block_bytes) for size in self.sizes), initial=0))
        self.count = self._firsts[-1]

    def blocks_of(self, file: int) -> range:
        return range(self._firsts[file], self._firsts[file + 1])

    def place(self, block: int) -> Place:
        file = bisect_right(self._firsts, block) - 1
        offset = (block - self._firsts[file]) * self.block_bytes
        return Place(file, offset, min(self.block_bytes, self.sizes[file] - offset))


def digest_at(block: int) -> slice:
    """Of a table that holds one digest for each block."""
    return slice(block * DIGEST_BYTES, (block + 1) * DIGEST_BYTES)
