"""Datagrams: a 28-byte header, a body that a key seals, and a CRC-32."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

from idnc_net.protocol.wire.bodies import (
    LONGEST_CODED_PREFIX,
    Kind,
    pack_body,
    pack_coded,
    unpack_body,
    unpack_coded,
)
from idnc_net.protocol.wire.buffers import (
    GROUP,
    TRAIN_BYTES,
    TRAIN_DATAGRAMS,
    Audience,
    Batch,
    Run,
    Train,
    single,
)
from idnc_net.protocol.wire.frames import crc32, frame, split
from idnc_net.protocol.wire.frames_twin import BARE_BYTES, CRC, HEADER, RESIDUE, TAG_BYTES
from idnc_net.protocol.wire.limits import MAX_DATAGRAM, MAX_RECEIVERS
from idnc_net.protocol.wire.messages import Coded, Control, Feedback, Malformed
from idnc_net.protocol.wire.sealing import Cipher, Key

MAGIC = b"iD"
VERSION = 1

_SEALED = 0x80
_LEAD = MAGIC + bytes([VERSION])


class Header(NamedTuple):
    kind: int
    sealed: bool
    number: int
    """The serial of a transmission. For the other kinds, a count of the speaker's own datagrams."""
    transfer: int
    subject: int
    """The first packet of a transmission, or the receiver that gives feedback."""

    @property
    def is_feedback(self) -> bool:
        return self.kind >= Kind.STATUS


def read_header(datagram: bytes) -> Header:
    if not datagram.startswith(MAGIC) or len(datagram) < BARE_BYTES:
        raise Malformed("not idnc")
    if len(datagram) > MAX_DATAGRAM:
        raise Malformed("too long")
    if crc32(datagram) != RESIDUE:
        raise Malformed("corrupted")
    if datagram[2] != VERSION:
        raise Malformed("other version")
    lead, number, transfer, subject = HEADER.unpack_from(datagram)
    if number >> 63:
        raise Malformed("out of range")
    return Header(lead[3] & ~_SEALED, lead[3] >= _SEALED, number, transfer, subject)


class Codec:
    """Packs and unpacks the datagrams of one transfer, in both directions."""

    def __init__(self, transfer: int, key: Key | None = None, addressee: int | None = None) -> None:
        """A receiver gives its id as `addressee`, and is shown only its own orders."""
        self.transfer, self._addressee = transfer, addressee
        self.framing_bytes = BARE_BYTES + (TAG_BYTES if key else 0)
        self._leads = {kind: _LEAD + bytes([kind | (_SEALED if key else 0)]) for kind in Kind}
        self._model = HEADER.pack(self._leads[Kind.DATA], 0, transfer, 0)
        self._cipher: Callable[[int | None], Cipher] | None = None
        if key:
            self._cipher = lru_cache(2 * MAX_RECEIVERS)(lambda receiver: Cipher(key, transfer, receiver))
        cipher = self._cipher(None) if self._cipher else None
        decrypt, invalid = (cipher.decrypt, cipher.invalid) if cipher else (None, Malformed)
        self._encrypt = cipher.encrypt if cipher else None
        self.split: Callable[[Batch], list[Run | Coded | bytes]] = partial(
            split, self._model, decrypt, invalid, Coded
        )
        """The batch in order: the sound transmissions unpacked, and the other datagrams as they are."""

    def payload_bytes(self, datagram_bytes: int) -> int:
        """The largest packet whose XOR fits a datagram under the longest coded header."""
        return datagram_bytes - self.framing_bytes - LONGEST_CODED_PREFIX

    def pack(self, message: Control | Feedback, number: int, receiver: int | None = None) -> bytes:
        kind, body = pack_body(message, self.framing_bytes)
        return self._frame(kind, number, receiver or 0, body, receiver)

    def pack_coded(self, coded: Coded) -> bytes:
        return self._frame(Kind.CODED, coded.serial, coded.indices[0], pack_coded(coded))

    def pack_run(self, run: Run, audience: Audience = GROUP) -> Iterator[Train]:
        serial, index, count, (buffer, at, stride, size) = run
        encrypt, datagram_bytes = self._encrypt, size + self.framing_bytes
        most = min(TRAIN_DATAGRAMS, TRAIN_BYTES // datagram_bytes)
        for done in range(0, count, most):
            payloads = buffer, at + done * stride, stride, size
            data = frame(self._model, serial + done, index + done, min(most, count - done), payloads, encrypt)
            yield Train(data, datagram_bytes, audience)

    def unpack(self, header: Header, datagram: bytes) -> Run | Coded | Control | Feedback:
        body = datagram[HEADER.size : -CRC.size]
        if header.sealed != (self._cipher is not None):
            raise Malformed("keyed" if header.sealed else "keyless")
        if self._cipher:
            speaker = header.subject if header.is_feedback else None
            body = self._cipher(speaker).open(datagram[: HEADER.size], body)
        if header.kind == Kind.DATA:
            return header.number, header.subject, 1, single(body)
        if header.kind == Kind.CODED:
            return unpack_coded(header.number, header.subject, body)
        return unpack_body(header.kind, body, self.framing_bytes, self._addressee)

    def _frame(self, kind: Kind, number: int, subject: int, body: bytes, speaker: int | None = None) -> bytes:
        header = HEADER.pack(self._leads[kind], number, self.transfer, subject)
        unchecked = header + (self._cipher(speaker).seal(header, body) if self._cipher else body)
        return unchecked + CRC.pack(crc32(unchecked))


STRANGERS = Codec(0)
"""For the question of a receiver that knows no transfer yet."""
