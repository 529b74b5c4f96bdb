"""The body of ANNOUNCE, whose optional fields must fit the smallest datagram."""

from __future__ import annotations

from functools import lru_cache
from struct import Struct

from idnc_net.protocol.wire import limits
from idnc_net.protocol.wire.fields import flag_bits, read_short, read_text, require, short, text
from idnc_net.protocol.wire.messages import PRIVATE, Announce, Attributes, Blocks, Comparison, Framing

_ANNOUNCE = Struct("!BQ8sHH")
_JUMBO = Struct("!H")
_ATTRIBUTES = Struct("!Hq")
_LONGEST_COMPARISON = 2 + 32
_LATENCY = Struct("!I")
_BLOCKS = Struct("!BQ")


def pack_announce(a: Announce, room: int) -> bytes:
    """Attributes that would take the body past `room` give way to a flag, which makes the copy private.

    A tree or a framed stream always has room, since its filename is short or is the transfer's name.
    """
    rest = b"".join(
        text(name, limits.MAX_NAME_BYTES) for name in (a.name, "" if a.filename == a.name else a.filename)
    )
    if a.jumbo_bytes:
        rest += _JUMBO.pack(a.jumbo_bytes)
    told, kept = b"", a.attributes
    if kept and kept.mtime_ns is not None and _ANNOUNCE.size + len(rest) + _ATTRIBUTES.size <= room:
        told = _ATTRIBUTES.pack(kept.mode, max(-(1 << 63), min(kept.mtime_ns, (1 << 63) - 1)))
    private_or_declared = a.declared_size is not None if a.size is None else kept and not told
    rest, compared = rest + told, b""
    if a.comparison and _ANNOUNCE.size + len(rest) + _LONGEST_COMPARISON <= room:
        compared = bytes([a.comparison.is_alone]) + short(a.comparison.sha256 or b"")
    more = _pack_more(a)
    if _ANNOUNCE.size + len(rest) + _LONGEST_COMPARISON + len(more) > room:
        more = b""
    flags = flag_bits(
        a.size is not None, a.offers_blake3, a.jumbo_bytes, told, private_or_declared, compared, more
    )
    fixed = _ANNOUNCE.pack(flags, a.length or 0, a.tag, a.datagram_bytes, a.heartbeat_ms)
    return fixed + rest + compared + more


def _pack_more(a: Announce) -> bytes:
    """A second byte of flags, and their fields."""
    blocks = a.blocks
    framing = a.framing
    flags = flag_bits(
        blocks, blocks and blocks.is_tree, a.offers_unicast, framing, framing and framing.has_messages
    )
    fields = _BLOCKS.pack(blocks.block_bytes.bit_length() - 1, blocks.stored_bytes) if blocks else b""
    fields += _LATENCY.pack(round((framing.latency_s or 0) * 1e6)) if framing else b""
    return bytes([flags]) + fields if flags else b""


@lru_cache(8)  # a sender repeats itself
def unpack_announce(body: bytes) -> Announce:
    flags, size, tag, datagram_bytes, heartbeat_ms = _ANNOUNCE.unpack_from(body)
    name, at = read_text(body, _ANNOUNCE.size)
    filename, at = read_text(body, at)
    require(datagram_bytes >= limits.MIN_DATAGRAM and heartbeat_ms >= 10)
    jumbo_at, at = at, at + (_JUMBO.size if flags & 4 else 0)
    attributes, at = _unpack_attributes(flags, body, at), at + (_ATTRIBUTES.size if flags & 8 else 0)
    comparison = blocks = framing = None
    if flags & 32:
        sha256, end = read_short(body, at + 1)
        comparison, at = Comparison(bool(body[at] & 1), sha256 or None), end
    more = body[at] if flags & 64 else 0
    if more & 1:
        shift, stored_bytes = _BLOCKS.unpack_from(body, at + 1)
        require(flags & 1 and 1 << shift <= limits.MAX_BLOCK_BYTES and size <= limits.MAX_BLOCKS << shift)
        blocks = Blocks(1 << shift, min(size, stored_bytes), is_tree=bool(more & 2))
    if more & 8:
        require(not flags & 1)
        framing = Framing(bool(more & 16), _LATENCY.unpack_from(body, at + 1)[0] / 1e6 or None)
    return Announce(
        name=name,
        filename=filename or name,
        size=size if flags & 1 else None,
        tag=tag,
        datagram_bytes=datagram_bytes,
        heartbeat_ms=heartbeat_ms,
        offers_blake3=bool(flags & 2),
        jumbo_bytes=_JUMBO.unpack_from(body, jumbo_at)[0] if flags & 4 else 0,
        attributes=attributes,
        declared_size=size if flags & 16 and not flags & 1 else None,
        comparison=comparison,
        blocks=blocks,
        offers_unicast=bool(more & 4),
        framing=framing,
    )


def _unpack_attributes(flags: int, body: bytes, at: int) -> Attributes | None:
    if flags & 8:
        mode, mtime_ns = _ATTRIBUTES.unpack_from(body, at)
        return Attributes(mode & 0o777, mtime_ns)
    return PRIVATE if flags & 16 and flags & 1 else None
