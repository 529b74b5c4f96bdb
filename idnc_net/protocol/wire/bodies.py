"""The body of each control and feedback message, to and from bytes.

A reader ignores unknown flags and trailing bytes, which leaves later releases room to add fields.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import IntEnum
from struct import Struct, pack, unpack_from
from struct import error as StructError

from idnc_net.protocol.wire import limits
from idnc_net.protocol.wire.announce import pack_announce, unpack_announce
from idnc_net.protocol.wire.asking import pack_ask, pack_offer, unpack_ask, unpack_offer
from idnc_net.protocol.wire.fields import flag_bits, read_short, read_text, require, short, text
from idnc_net.protocol.wire.messages import (
    Announce,
    Ask,
    Bye,
    Coded,
    Control,
    End,
    Ending,
    Feedback,
    Holding,
    Malformed,
    Offer,
    Order,
    Orders,
    Phase,
    Probe,
    Reason,
    Report,
    Sizer,
    Status,
    Tally,
    Verdict,
)
from idnc_net.protocol.wire.missing import pack_missing, unpack_missing


class Kind(IntEnum):
    DATA = 1
    CODED = 2
    ANNOUNCE = 3
    SIZER = 4
    PROBE = 5
    ORDERS = 6
    BYE = 7
    OFFER = 8
    STATUS = 64
    REPORT = 65
    ASK = 66


_CODED = Struct("!BH")
_PROBE = Struct("!BQQ")
_END = Struct("!QQI32s")
_ORDER = Struct("!QIBBHHQQHQIHB")
_WANTS_AT = Struct("!I")
_HOLDING = Struct("!QIIH")
_TALLY = Struct("!III")
_STATUS = Struct("!IBB8sHHQ32s")
_REPORT = Struct("!IBQHHQHIIIIBH")

LONGEST_CODED_PREFIX = _CODED.size + 2 * (limits.MAX_COMBINED - 1)
LONGEST_REPORT_PREFIX = _REPORT.size + 2 * limits.MAX_KEPT_REPORTED + _TALLY.size
LONGEST_READY_PREFIX = _STATUS.size + 2 + limits.MAX_TEXT_BYTES + 4 + _HOLDING.size
ORDERS_A_DATAGRAM = 9
_LAST_REASON = max(Reason)


def pack_coded(coded: Coded) -> bytes:
    _, (first, *others), length, payload = coded
    return pack(f"!BH{len(others)}H", len(others) + 1, length, *map(first.__rsub__, others)) + payload


def unpack_coded(serial: int, first: int, body: bytes) -> Coded:
    try:
        count, length = _CODED.unpack_from(body)
        require(2 <= count <= limits.MAX_COMBINED)
        offsets = unpack_from(f"!{count - 1}H", body, _CODED.size)
    except StructError:
        raise Malformed("truncated") from None
    require(len({0, *offsets}) == count and max(offsets) < limits.MAX_WINDOW)
    return Coded(serial, [first, *map(first.__add__, offsets)], length, body[_CODED.size + 2 * count - 2 :])


def pack_body(message: Control | Feedback, framing_bytes: int) -> tuple[Kind, bytes]:
    match message:
        case Report():
            return Kind.REPORT, _pack_report(message)
        case Probe():
            return Kind.PROBE, _pack_probe(message)
        case Announce():
            return Kind.ANNOUNCE, pack_announce(message, limits.MIN_DATAGRAM - framing_bytes)
        case Sizer(datagram_bytes):
            return Kind.SIZER, bytes(datagram_bytes - framing_bytes)
        case Orders(orders):
            return Kind.ORDERS, _pack_orders(orders)
        case Bye(ending, cause, is_for_plain):
            return Kind.BYE, bytes([ending]) + text(cause) + b"\1" * is_for_plain
        case Ask():
            return Kind.ASK, pack_ask(message, framing_bytes)
        case Offer():
            return Kind.OFFER, pack_offer(message)
        case Status():
            return Kind.STATUS, _pack_status(message)


def _pack_probe(p: Probe) -> bytes:
    end = p.end
    body = _PROBE.pack(flag_bits(p.idle, end, end.blake3, end.root) if end else p.idle, p.serial, p.head)
    body += short(p.asked.to_bytes((p.asked.bit_length() + 7) // 8, "little"))
    if end:
        body += (
            _END.pack(end.first, end.length, end.crc, end.sha256) + (end.blake3 or b"") + (end.root or b"")
        )
    return body


def _pack_orders(orders: Sequence[Order]) -> bytes:
    packed = list(map(_pack_order, orders))
    if is_long := any(order.wants_at for order in orders):
        packed = [head + _WANTS_AT.pack(order.wants_at) for head, order in zip(packed, orders, strict=True)]
    return bytes([len(orders), _ORDER.size + is_long * _WANTS_AT.size]) + b"".join(packed)


def _pack_order(o: Order) -> bytes:
    flags = flag_bits(o.live, o.keep, o.tell_kept, o.records, o.wants_at)
    place = (o.slot, o.group_size, o.first, o.index, o.skip, o.offset, o.crc, o.payload_bytes)
    return _ORDER.pack(o.receiver, o.number, o.verdict, o.reason, *place, flags)


def _pack_status(s: Status) -> bytes:
    flags = flag_bits(
        s.live, s.uses_blake3, s.buffer_bytes, s.is_inquiry, s.reads_records, s.holding, s.is_pinned, s.tally
    )
    body = _STATUS.pack(
        s.order, s.phase, flags, s.identity, s.datagram_bytes, s.buffer_packets, s.length, s.digest
    )
    body += text(s.label) + text(s.cause)
    body += pack("!I", s.buffer_bytes) if s.buffer_bytes else b""
    if h := s.holding:
        body += _HOLDING.pack(h.found_bytes, h.wants_bytes, h.at, len(h.piece)) + h.piece
    return body + _pack_tally(s.tally)


def _pack_tally(t: Tally | None) -> bytes:
    return (
        _TALLY.pack(*(min(count, (1 << 32) - 1) for count in (t.repaired, t.skipped, t.wait_us)))
        if t
        else b""
    )


def _pack_report(r: Report) -> bytes:
    distances, missing = pack_missing(r.missing)
    counts = (r.timed, r.held_us, r.received, r.gaps, r.unusable, len(r.kept), len(missing))
    flags = r.cut | distances << 1 | bool(r.tally) << 2 | r.overflows << 3
    fixed = _REPORT.pack(r.order, flags, r.next, r.room, r.span, r.serial, *counts)
    return fixed + pack(f"!{len(r.kept)}H", *r.kept) + missing + _pack_tally(r.tally)


def _unpack_probe(body: bytes) -> Probe:
    flags, serial, head = _PROBE.unpack_from(body)
    require(not head >> 63)
    asked, at = read_short(body, _PROBE.size)
    end = None
    if flags & 2:
        first, length, crc, sha256 = _END.unpack_from(body, at)
        hashes = iter(unpack_from("32s" * (flags & 12).bit_count(), body, at + _END.size))
        blake3, root = (next(hashes) if flags & bit else None for bit in (4, 8))
        end = End(first, length, crc, sha256, blake3, root)
    return Probe(serial, head, int.from_bytes(asked, "little"), bool(flags & 1), end)


def _unpack_order(body: bytes, at: int) -> Order:
    receiver, number, verdict, reason, *place, flags = _ORDER.unpack_from(body, at)
    slot, group_size, first, index, skip, offset, crc, payload_bytes = place
    require(verdict != Verdict.GO or (skip < payload_bytes <= limits.MAX_DATAGRAM and index < 1 << 63))
    return Order(
        receiver=receiver,
        number=number,
        verdict=Verdict(verdict),
        reason=Reason(reason) if reason <= _LAST_REASON else Reason.NONE,
        slot=slot,
        group_size=group_size,
        first=first,
        index=index,
        skip=skip,
        offset=offset,
        crc=crc,
        payload_bytes=payload_bytes,
        live=bool(flags & 1),
        keep=bool(flags & 2),
        tell_kept=bool(flags & 4),
        records=bool(flags & 8),
        wants_at=_WANTS_AT.unpack_from(body, at + _ORDER.size)[0] if flags & 16 else 0,
    )


def _unpack_orders(body: bytes, addressee: int | None) -> Orders:
    """With an `addressee`, the orders to others are passed over: in a large group they are nearly all."""
    count, stride = body[0], body[1]
    require(stride >= _ORDER.size)
    places = range(2, 2 + count * stride, stride)
    return Orders(
        [_unpack_order(body, at) for at in places if addressee in (None, int.from_bytes(body[at : at + 8]))]
    )


def _unpack_status(body: bytes) -> Status:
    order, phase, flags, identity, datagram_bytes, buffer_packets, length, digest = _STATUS.unpack_from(body)
    label, at = read_text(body, _STATUS.size)
    cause, at = read_text(body, at)
    require(datagram_bytes == 0 or datagram_bytes >= limits.MIN_DATAGRAM)
    buffer_bytes, at = (unpack_from("!I", body, at)[0], at + 4) if flags & 4 else (0, at)
    holding = _unpack_holding(body, at) if flags & 32 else None
    return Status(
        order=order,
        phase=Phase(phase),
        identity=identity,
        label=label,
        live=bool(flags & 1),
        datagram_bytes=datagram_bytes,
        buffer_packets=buffer_packets,
        length=length,
        digest=digest,
        cause=cause,
        uses_blake3=bool(flags & 2),
        buffer_bytes=buffer_bytes,
        is_inquiry=bool(flags & 8),
        reads_records=bool(flags & 16),
        tally=Tally(*_TALLY.unpack_from(body, at + (_HOLDING.size + len(holding.piece) if holding else 0)))
        if flags & 128
        else None,
        is_pinned=bool(flags & 64),
        holding=holding,
    )


def _unpack_holding(body: bytes, at: int) -> Holding:
    *numbers, piece_bytes = _HOLDING.unpack_from(body, at)
    found_bytes, wants_bytes, place = numbers
    return Holding(
        found_bytes, wants_bytes, place, unpack_from(f"{piece_bytes}s", body, at + _HOLDING.size)[0]
    )


def _unpack_bye(body: bytes) -> Bye:
    cause, at = read_text(body, 1)
    return Bye(Ending(body[0]), cause, at < len(body) and bool(body[at] & 1))


def _unpack_report(body: bytes) -> Report:
    order, flags, point, room, span, serial, *counts, kept_count, size = _REPORT.unpack_from(body)
    timed, held_us, received, gaps, unusable = counts
    at = _REPORT.size + 2 * kept_count
    if at + size > len(body):
        raise Malformed("truncated")
    kept = unpack_from(f"!{kept_count}H", body, _REPORT.size)
    missing = unpack_missing(bool(flags & 2), body[at : at + size])
    require(
        missing.bit_length() <= span <= room <= limits.MAX_WINDOW and kept_count <= limits.MAX_KEPT_REPORTED
    )
    cut, tally = bool(flags & 1), Tally(*_TALLY.unpack_from(body, at + size)) if flags & 4 else None
    return Report(
        order,
        point,
        room,
        span,
        missing,
        serial,
        timed,
        held_us,
        received,
        gaps,
        unusable,
        cut,
        kept,
        tally,
        bool(flags & 8),
    )


_UNPACKERS: dict[int, Callable[[bytes], Control | Feedback]] = {
    Kind.ANNOUNCE: unpack_announce,
    Kind.PROBE: _unpack_probe,
    Kind.BYE: _unpack_bye,
    Kind.OFFER: unpack_offer,
    Kind.STATUS: _unpack_status,
    Kind.REPORT: _unpack_report,
}


def unpack_body(kind: int, body: bytes, framing_bytes: int, addressee: int | None) -> Control | Feedback:
    if kind == Kind.SIZER:
        return Sizer(len(body) + framing_bytes)
    if kind not in _UNPACKERS and kind not in (Kind.ORDERS, Kind.ASK):
        raise Malformed("unknown kind")
    try:
        if kind == Kind.ASK:
            return unpack_ask(body, framing_bytes)
        return _unpack_orders(body, addressee) if kind == Kind.ORDERS else _UNPACKERS[kind](body)
    except (StructError, IndexError):
        raise Malformed("truncated") from None
    except ValueError:
        raise Malformed("out of range") from None
