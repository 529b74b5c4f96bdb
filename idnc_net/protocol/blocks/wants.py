"""What a receiver asks of its next pass."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import lru_cache

HELD, UNSURE, LACKING = 0, 1, 2
"""What it needs of a block: nothing, the hash to compare with what it has found, or the bytes. The needs of
several receivers are ORed, and LACKING then outranks UNSURE."""


@dataclass(frozen=True, slots=True)
class Wants:
    needs: bytes
    """One byte for each block. Blocks past its end are not needed."""
    listing: bool = False
    seal: bool = False
    """It may be complete after this pass, so the pass must end with the hashes of the whole source."""

    @classmethod
    def all_from(cls, block: int, count: int) -> Wants:
        return cls(bytes(block) + bytes([LACKING]) * (count - block), seal=True)

    @property
    def first_block(self) -> int:
        return len(self.needs) - len(self.needs.lstrip(b"\0"))

    def __or__(self, other: Wants) -> Wants:
        union = int.from_bytes(self.needs, "little") | int.from_bytes(other.needs, "little")
        needs = union.to_bytes(max(len(self.needs), len(other.needs)), "little")
        return Wants(needs, self.listing or other.listing, self.seal or other.seal)

    def pack(self) -> bytes:
        return bytes([self.listing | self.seal << 1]) + zlib.compress(self.needs)


def most_packed_bytes(count: int) -> int:
    """Three values a byte always compress to under half."""
    return count // 2 + 64


@lru_cache(8)  # the receivers of a room mostly want the same, and then share one copy
def unpack_wants(packed: bytes, count: int) -> Wants | None:
    """None unless they are the wants of a source of so many blocks."""
    inflater = zlib.decompressobj()
    try:
        needs = inflater.decompress(packed[1:], count + 1)
    except zlib.error:
        return None
    if not inflater.eof or len(needs) > count:
        return None
    return Wants(needs.ljust(count, b"\0"), bool(packed[0] & 1), bool(packed[0] & 2))
