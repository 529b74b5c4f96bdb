"""The bodies of ASK and OFFER, by which a receiver and a sender speak directly."""

from __future__ import annotations

from struct import Struct

from idnc_net.protocol.wire.fields import flag_bits, read_text, text
from idnc_net.protocol.wire.limits import MAX_NAME_BYTES
from idnc_net.protocol.wire.messages import Ask, Offer

COOKIE_BYTES = 16
FIRST_ASK_BYTES, LATER_ASK_BYTES = 448, 96
"""An ASK is padded to the longest OFFER that may answer it, so that a forged one gains its forger nothing."""

_ASK = Struct(f"!B{COOKIE_BYTES}sII")
_OFFER = Struct(f"!BQ{COOKIE_BYTES}sI")
_LONGEST_GROUP, _LONGEST_ADDRESS = 53, 45


def pack_ask(ask: Ask, framing_bytes: int) -> bytes:
    body = _ASK.pack(flag_bits(ask.is_deaf), ask.cookie, ask.held_us, ask.sized_bytes)
    return body.ljust(ask.datagram_bytes - framing_bytes, b"\0")


def unpack_ask(body: bytes, framing_bytes: int) -> Ask:
    flags, cookie, held_us, sized_bytes = _ASK.unpack_from(body)
    return Ask(len(body) + framing_bytes, cookie, bool(flags & 1), held_us, sized_bytes)


def pack_offer(offer: Offer) -> bytes:
    flags = flag_bits(offer.offers_unicast, offer.is_direct, offer.is_urgent)
    body = _OFFER.pack(flags, offer.receiver, offer.cookie, offer.unaddressed)
    return (
        body
        + text(offer.group, _LONGEST_GROUP)
        + text(offer.source, _LONGEST_ADDRESS)
        + text(offer.name, MAX_NAME_BYTES)
    )


def unpack_offer(body: bytes) -> Offer:
    flags, receiver, cookie, unaddressed = _OFFER.unpack_from(body)
    group, at = read_text(body, _OFFER.size)
    source, at = read_text(body, at)
    name, _ = read_text(body, at)
    return Offer(
        receiver, cookie, bool(flags & 1), bool(flags & 2), bool(flags & 4), unaddressed, group, source, name
    )
