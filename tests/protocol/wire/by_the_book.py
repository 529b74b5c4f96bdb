"""Datagrams put together field by field from docs/protocol.md, with nothing from idnc_net."""

import hmac
import zlib

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

SECRET = bytes(range(32))
TRANSFER = 0x0123456789ABCDEF
RECEIVER = 0xFEDCBA9876543210
SHA256, BLAKE3 = bytes(range(100, 132)), bytes(range(200, 232))


def fields(*pairs):
    """Each is a count of bytes and an integer."""
    return b"".join(value.to_bytes(size, "big") for size, value in pairs)


def short(data):
    return bytes([len(data)]) + data


def checked(unchecked):
    return unchecked + zlib.crc32(unchecked).to_bytes(4, "little")


def datagram(kind, number, subject, body, secret=None):
    header = b"\x69\x44" + fields((1, 1), (1, kind | (128 if secret else 0)), (8, number))
    header += fields((8, TRANSFER), (8, subject))
    if secret:
        info = b"idnc 1 receiver" + fields((8, subject)) if kind >= 64 else b"idnc 1 sender"
        extracted = hmac.digest(fields((8, TRANSFER)), secret, "sha256")
        key = hmac.digest(extracted, info + b"\x01", "sha256")  # HKDF, of which one block is enough
        body = AESGCM(key).encrypt(header[:12], body, header)
    return checked(header + body)


def report(flags, span, kept, missing):
    body = fields((4, 2), (1, flags), (8, 5000), (2, 16000), (2, span), (8, 7000), (2, 3), (4, 1500))
    body += fields((4, 6000), (4, 900), (4, 80), (1, len(kept)), (2, len(missing)))
    return body + fields(*((2, back) for back in kept)) + missing


GO = fields((8, RECEIVER), (4, 2), (1, 2), (1, 0), (2, 9), (2, 12), (8, 40000), (8, 40007), (2, 100))
GO += fields((8, 9725), (4, 0xCAFEF00D), (2, 1375), (1, 0b011))
REFUSAL = fields((8, 77), (4, 3), (1, 4), (1, 1)) + bytes(37)
END = fields((8, 40000), (8, 1 << 33), (4, 0xDEADBEEF)) + SHA256
ANNOUNCE = fields((1, 1), (8, 1 << 33)) + b"tag-tag-" + fields((2, 1472), (2, 500))
PIPE = fields((1, 0), (8, 0), (8, 0), (2, 548), (2, 20))
RUN = short(b"run") + short(b"")
ATTRIBUTES = fields((2, 0o750), (8, (1 << 64) - 1_500_000_000))
STATUS = fields((4, 1), (1, 5), (1, 1)) + b"identity" + fields((2, 1422), (2, 2730), (8, 9725)) + SHA256

HOLDING, TALLY = fields((8, 4096), (4, 900), (4, 300), (2, 3)) + b"abc", fields((4, 50), (4, 2), (4, 1500))
COOKIE, WHERE = bytes(range(16)), short(b"232.1.2.3:9000") + short(b"10.0.0.1")

# By name: the kind, the number, the subject and the body.
PARTS = {
    "data": (1, (1 << 40) + 5, (1 << 35) + 3, b"hello"),
    "coded": (2, 7001, 5000, fields((1, 3), (2, 0x0105), (2, 300), (2, 3)) + b"\x01\x02\x03\xff"),
    "announce-file": (3, 1, 0, ANNOUNCE + short("größe".encode()) + short(b"disk.img")),
    "announce-pipe": (3, 2, 0, PIPE + short(b"stdin") + short(b"")),
    "sizer": (4, 3, 0, bytes(548 - 32)),
    "probe": (5, 4, 0, fields((1, 0), (8, 7002), (8, 5400)) + short(b"\x01\x02")),
    "probe-end": (5, 5, 0, fields((1, 3), (8, 7002), (8, 45400)) + short(b"") + END),
    "orders": (6, 6, 0, fields((1, 2), (1, 51)) + GO + REFUSAL),
    "bye": (7, 7, 0, fields((1, 2)) + short(b"the disk failed")),
    "status": (64, 8, RECEIVER, STATUS + short(b"host-7") + short(b"no room")),
    "report-bitset": (65, 9, RECEIVER, report(0b01, 12, [4, 260], b"\x0d\x05")),
    "report-distances": (65, 10, RECEIVER, report(0b10, 400, [], b"\x00\x02\xff\x29")),
    "announce-jumbo": (3, 11, 0, b"\x06" + PIPE[1:] + short(b"stdin") + short(b"") + fields((2, 8972))),
    "probe-blake3": (5, 12, 0, fields((1, 6), (8, 7002), (8, 45400)) + short(b"") + END + BLAKE3),
    "status-blake3": (64, 13, RECEIVER, STATUS[:5] + b"\x06" + STATUS[6:] + bytes(2) + fields((4, 425984))),
    "announce-attributes": (3, 14, 0, b"\x0d" + ANNOUNCE[1:] + RUN + fields((2, 8972)) + ATTRIBUTES),
    "announce-private": (3, 15, 0, b"\x11" + ANNOUNCE[1:] + RUN),
    "announce-declared": (3, 16, 0, fields((1, 16), (8, 1 << 33)) + PIPE[9:] + short(b"stdin") + short(b"")),
    "announce-tree": (3, 17, 0, b"\x41" + ANNOUNCE[1:] + RUN + fields((1, 0b111), (1, 17), (8, 4096))),
    "announce-framed": (3, 18, 0, b"\x40" + PIPE[1:] + RUN + fields((1, 0b11000), (4, 120_000))),
    "probe-root": (5, 19, 0, fields((1, 10), (8, 7002), (8, 45400)) + short(b"") + END + BLAKE3),
    "orders-wants": (6, 20, 0, fields((1, 1), (1, 55)) + GO[:-1] + fields((1, 0b11011), (4, 1100))),
    "status-holding": (64, 21, RECEIVER, STATUS[:5] + b"\xf0" + STATUS[6:] + bytes(2) + HOLDING + TALLY),
    "report-tally": (65, 22, RECEIVER, report(0b110, 400, [], b"\x00\x02\xff\x29") + TALLY),
    "ask": (66, 23, RECEIVER, b"\x01" + COOKIE + fields((4, 250_000), (4, 44_800)) + bytes(39)),
    "offer": (8, 24, 0, fields((1, 0b101), (8, RECEIVER)) + COOKIE + fields((4, 9)) + WHERE + short(b"run")),
}


def example(name, secret=None):
    kind, number, subject, body = PARTS[name]
    if name in ("sizer", "ask") and secret:
        body = body[:-16]  # the tag counts towards the length that is its message
    return datagram(kind, number, subject, body, secret)
