"""Framing, checking, storing and combining runs of packets, where `_frames.c` has not been built.

A `model` is the header of a DATA datagram of the transfer, with any serial and index.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from struct import Struct
from typing import cast
from zlib import crc32

from idnc_net.protocol.wire.bodies import Kind, unpack_coded
from idnc_net.protocol.wire.buffers import Batch, Bytes, Payloads, Run, Slots
from idnc_net.protocol.wire.messages import Coded, Malformed

__all__ = ["combine", "crc32", "frame", "split", "store"]

HEADER = Struct("!4sQQQ")
CRC = Struct("<I")
BARE_BYTES = HEADER.size + CRC.size
NONCE_BYTES, TAG_BYTES = 12, 16
RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own CRC-32

Aead = Callable[[bytes, bytes, bytes], bytes]
"""AES-GCM in one direction. It takes the nonce, the body and the header."""


def frame(
    model: bytes, serial: int, index: int, count: int, payloads: Payloads, encrypt: Aead | None, /
) -> bytes:
    """The DATA datagrams of these packets, back to back."""
    (lead, _, transfer, _), (buffer, at, stride, size) = HEADER.unpack(model), payloads
    parts: list[Bytes] = []
    for n in range(count):
        header = HEADER.pack(lead, serial + n, transfer, index + n)
        body = buffer[at + n * stride : at + n * stride + size]
        if encrypt:
            body = encrypt(header[:NONCE_BYTES], bytes(body), header)
        parts += header, body, CRC.pack(crc32(body, crc32(header)))
    return b"".join(parts)


def split(
    model: bytes, decrypt: Aead | None, invalid: type[Exception], coded: type[Coded], batch: Batch, /
) -> list[Run | Coded | bytes]:
    """The batch in order: each run of sound DATA datagrams as one item, each sound XOR, and the others as they are.

    `coded` is for the extension, which imports nothing. Sealed payloads are opened where they lie.
    `decrypt` raises `invalid` for a forged one.
    """
    lead, _, transfer, _ = HEADER.unpack(model)
    slots, stride, sizes, landed, landed_size = batch
    landed_count = len(landed) // landed_size if landed_size else 0
    framing = BARE_BYTES + (TAG_BYTES if decrypt else 0)
    coded_lead = lead[:-1] + bytes([lead[-1] - Kind.DATA + Kind.CODED])
    items: list[Run | Coded | bytes] = []
    expected = None
    for n, size in enumerate(sizes):
        at, payload = n * stride + HEADER.size, size - framing
        where: Payloads = slots, at, stride, payload
        if n < landed_count:
            where = landed, n * landed_size, landed_size, payload
            slots[at : at + payload] = landed[n * landed_size : (n + 1) * landed_size]
        datagram = bytes(slots[n * stride : n * stride + size])
        own_lead, serial, own_transfer, index = HEADER.unpack_from(datagram.ljust(HEADER.size))
        is_ours = (
            payload > 0 and own_lead in (lead, coded_lead) and own_transfer == transfer and not serial >> 63
        )
        is_sound, body = is_ours and crc32(datagram) == RESIDUE, datagram[HEADER.size : -CRC.size]
        if is_sound and decrypt:
            try:
                slots[at : at + payload] = body = decrypt(
                    datagram[:NONCE_BYTES], body, datagram[: HEADER.size]
                )
            except invalid:
                is_sound = False
        if not is_sound or own_lead == coded_lead:
            items.append(datagram)
            with suppress(Malformed):
                if is_sound and n >= landed_count and not index >> 63:
                    items[-1] = unpack_coded(serial, index, body)
        elif (serial, index, payload) == expected and n != landed_count and type(items[-1]) is tuple:
            run = cast(Run, items[-1])
            items[-1] = run[0], run[1], run[2] + 1, run[3]
        else:
            items.append((serial, index, 1, where))
        expected = serial + 1, index + 1, payload
    return items


def store(slots: Slots, index: int, count: int, payloads: Payloads, /) -> None:
    (memory, slot_bytes, is_short, short_sizes), (buffer, at, stride, size) = slots, payloads
    for n in range(count):
        slot = (index + n) % len(is_short)
        memory[slot * slot_bytes : slot * slot_bytes + size] = buffer[
            at + n * stride : at + n * stride + size
        ]
        is_short[slot] = size < slot_bytes
        if size < slot_bytes:
            short_sizes[slot] = size


def combine(slots: Slots, indices: Sequence[int], start: Bytes, /) -> tuple[int, bytes]:
    """The XOR of these packets' lengths, and that of `start` and the packets, the shorter padded with zeros."""
    memory, slot_bytes, is_short, short_sizes = slots
    total, length, longest = int.from_bytes(start, "little"), 0, len(start)
    for index in indices:
        slot = index % len(is_short)
        size = short_sizes[slot] if is_short[slot] else slot_bytes
        total ^= int.from_bytes(memory[slot * slot_bytes : slot * slot_bytes + size], "little")
        length, longest = length ^ size, max(longest, size)
    return length, total.to_bytes(longest, "little")
