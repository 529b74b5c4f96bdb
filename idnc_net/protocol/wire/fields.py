"""The types that recur in bodies: flags, short strings of bytes, and texts."""

from __future__ import annotations

from idnc_net.protocol.wire.limits import MAX_TEXT_BYTES
from idnc_net.protocol.wire.messages import Malformed


def flag_bits(*bits: object) -> int:
    """The first is bit 0."""
    return sum(1 << place for place, bit in enumerate(bits) if bit)


def short(data: bytes) -> bytes:
    return bytes([len(data)]) + data


def text(words: str, limit: int = MAX_TEXT_BYTES) -> bytes:
    return short(words.encode(errors="replace")[:limit].decode(errors="ignore").encode())


def read_short(body: bytes, at: int) -> tuple[bytes, int]:
    end = at + 1 + body[at]
    if end > len(body):
        raise Malformed("truncated")
    return body[at + 1 : end], end


def read_text(body: bytes, at: int) -> tuple[str, int]:
    data, end = read_short(body, at)
    return data.decode(errors="replace"), end


def require(holds: object) -> None:
    if not holds:
        raise Malformed("out of range")
