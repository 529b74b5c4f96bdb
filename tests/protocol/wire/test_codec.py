"""The wire format. golden.json holds version 1 as released: add to it, but never change a datagram."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.wire import limits
from idnc_net.protocol.wire.bodies import LONGEST_REPORT_PREFIX, ORDERS_A_DATAGRAM, Kind
from idnc_net.protocol.wire.buffers import Batch, single
from idnc_net.protocol.wire.codec import Codec, read_header
from idnc_net.protocol.wire.messages import (
    PRIVATE,
    Announce,
    Ask,
    Attributes,
    Blocks,
    Bye,
    Coded,
    Comparison,
    End,
    Ending,
    Framing,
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
from idnc_net.protocol.wire.sealing import Key
from tests.protocol.wire import by_the_book as book
from tests.protocol.wire.by_the_book import RECEIVER, SECRET, SHA256, TRANSFER

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())["datagrams"]
SECRETS = {"keyless": None, "sealed": SECRET}
CODECS = {"keyless": Codec(TRANSFER), "sealed": Codec(TRANSFER, Key(SECRET))}
PLAIN = CODECS["keyless"]

GO = Order(RECEIVER, 2, Verdict.GO, Reason.NONE, 9, 12, 40000, 40007, 100, 9725, 0xCAFEF00D, 1375, True, True)
REPORT = Report(2, 5000, 16000, 400, 1 | 1 << 3 | 1 << 300, 7000, 3, 1500, 6000, 900, 80)
RUN = Announce("run", "run", 1 << 33, b"tag-tag-", 1472, 500)
MESSAGES = {
    "data": ((1 << 40) + 5, (1 << 35) + 3, 1, single(b"hello")),
    "coded": Coded(7001, [5000, 5300, 5003], 0x0105, b"\x01\x02\x03\xff"),
    "announce-file": Announce("größe", "disk.img", 1 << 33, b"tag-tag-", 1472, 500),
    "announce-pipe": Announce("stdin", "stdin", None, bytes(8), 548, 20),
    "sizer": Sizer(548),
    "probe": Probe(7002, 5400, asked=1 | 1 << 9),
    "probe-end": Probe(7002, 45400, idle=True, end=End(40000, 1 << 33, 0xDEADBEEF, SHA256)),
    "orders": Orders([GO, Order(77, 3, Verdict.REFUSED, Reason.LATE)]),
    "bye": Bye(Ending.FAILED, "the disk failed"),
    "status": Status(1, Phase.FAILED, b"identity", "host-7", True, 1422, 2730, 9725, SHA256, "no room"),
    "report-bitset": replace(REPORT, span=12, missing=0x050D, cut=True, kept=(4, 260)),
    "report-distances": REPORT,
    "announce-jumbo": Announce(
        "stdin", "stdin", None, bytes(8), 548, 20, offers_blake3=True, jumbo_bytes=8972
    ),
    "probe-blake3": Probe(7002, 45400, end=End(40000, 1 << 33, 0xDEADBEEF, SHA256, book.BLAKE3)),
    "status-blake3": Status(
        1, Phase.FAILED, b"identity", "", False, 1422, 2730, 9725, SHA256, "", True, 425984
    ),
    "announce-attributes": replace(RUN, jumbo_bytes=8972, attributes=Attributes(0o750, -1_500_000_000)),
    "announce-private": replace(RUN, attributes=PRIVATE),
    "announce-declared": Announce("stdin", "stdin", None, bytes(8), 548, 20, declared_size=1 << 33),
    "announce-tree": replace(RUN, blocks=Blocks(1 << 17, 4096, is_tree=True), offers_unicast=True),
    "announce-framed": Announce("run", "run", None, bytes(8), 548, 20, framing=Framing(True, 0.12)),
    "probe-root": Probe(7002, 45400, end=End(40000, 1 << 33, 0xDEADBEEF, SHA256, root=book.BLAKE3)),
    "orders-wants": Orders([replace(GO, records=True, wants_at=1100)]),
    "status-holding": replace(
        Status(1, Phase.FAILED, b"identity", "", False, 1422, 2730, 9725, SHA256),
        reads_records=True,
        holding=Holding(4096, 900, 300, b"abc"),
        is_pinned=True,
        tally=Tally(50, 2, 1500),
    ),
    "report-tally": replace(REPORT, tally=Tally(50, 2, 1500)),
    "ask": Ask(96, book.COOKIE, True, 250_000, 44_800),
    "offer": Offer(RECEIVER, book.COOKIE, True, False, True, 9, "232.1.2.3:9000", "10.0.0.1", "run"),
}

either_mode = pytest.mark.parametrize("mode", CODECS)


def pack(codec, message, number=1):
    if type(message) is tuple:
        return next(codec.pack_run(message)).data
    if isinstance(message, Coded):
        return codec.pack_coded(message)
    return codec.pack(message, number, RECEIVER if isinstance(message, Status | Report | Ask) else None)


def unpack(codec, datagram):
    return codec.unpack(read_header(datagram), datagram)


def reason_against(datagram, codec=PLAIN):
    with pytest.raises(Malformed) as caught:
        unpack(codec, datagram)
    return caught.value.reason


def altered(name, at, data):
    """The example with these bytes written over its body, and a sound CRC."""
    *header, body = book.PARTS[name]
    return book.datagram(*header, body[:at] + data + body[at + len(data) :])


@either_mode
@pytest.mark.parametrize("name", MESSAGES)
def test_the_code_and_the_specification_agree_with_the_golden_datagram(name, mode):
    golden = bytes.fromhex(GOLDEN[name][mode])
    assert book.example(name, SECRETS[mode]) == golden
    assert pack(CODECS[mode], MESSAGES[name], book.PARTS[name][1]) == golden
    assert unpack(CODECS[mode], golden) == MESSAGES[name]


def test_every_kind_has_a_golden_datagram():
    assert GOLDEN.keys() == MESSAGES.keys()
    assert {read_header(bytes.fromhex(pair["keyless"])).kind for pair in GOLDEN.values()} == set(Kind)


def unsigned(bits):
    return st.integers(0, (1 << bits) - 1)


def exactly(size):
    return st.binary(min_size=size, max_size=size)


@st.composite
def reports(draw):
    span = draw(st.integers(1, 8 * (1359 - LONGEST_REPORT_PREFIX)))
    sparse = st.sets(st.integers(0, span - 1)).map(lambda members: sum(1 << member for member in members))
    missing = draw(sparse | unsigned(min(span, 2000)))
    counts = [draw(unsigned(bits)) for bits in (64, 16, 32, 32, 32, 32)]
    kept = tuple(draw(st.lists(unsigned(16), max_size=limits.MAX_KEPT_REPORTED)))
    room = draw(st.integers(span, limits.MAX_WINDOW))
    return Report(
        draw(unsigned(32)), draw(unsigned(63)), room, span, missing, *counts, draw(st.booleans()), kept
    )


@st.composite
def xors(draw):
    first = draw(unsigned(62))
    offsets = draw(st.lists(st.integers(1, limits.MAX_WINDOW - 1), min_size=1, max_size=31, unique=True))
    indices = [first + offset for offset in (0, *offsets)]
    return Coded(draw(unsigned(63)), indices, draw(unsigned(11)), draw(st.binary(min_size=1)))


texts, flags, sizes = st.text(max_size=50), st.booleans(), st.integers(548, 1472)
ends = st.builds(End, unsigned(63), unsigned(64), unsigned(32), exactly(32))
orders = st.builds(
    Order,
    *(
        unsigned(64),
        unsigned(32),
        st.sampled_from(Verdict),
        st.sampled_from(Reason),
        unsigned(16),
        unsigned(16),
    ),
    *(unsigned(63), unsigned(63), unsigned(8), unsigned(64), unsigned(32), sizes, flags, flags, flags),
)
messages = st.one_of(
    reports(),
    xors(),
    st.tuples(unsigned(63), unsigned(63), st.just(1), st.binary(min_size=1).map(single)),
    st.builds(Announce, texts, texts.filter(bool), st.none() | unsigned(64), exactly(8), sizes, sizes),
    st.builds(Sizer, sizes),
    st.builds(Probe, unsigned(63), unsigned(63), unsigned(limits.MAX_RECEIVERS), flags, st.none() | ends),
    st.builds(Orders, st.lists(orders, max_size=ORDERS_A_DATAGRAM)),
    st.builds(Bye, st.sampled_from(Ending), texts),
    st.builds(
        Status,
        *(unsigned(31), st.sampled_from(Phase), exactly(8), texts, flags, sizes, unsigned(16), unsigned(64)),
        *(exactly(32), texts),
    ),
)


@either_mode
@given(messages)
def test_round_trip(mode, message):
    assert unpack(CODECS[mode], pack(CODECS[mode], message)) == message


@pytest.mark.parametrize("gap", [253, 254, 255, 256, 509, 510, 511])
def test_distances_round_trip_where_a_byte_overflows(gap):
    report = replace(REPORT, span=2000, missing=1 << gap | 1 << 2 * gap + 1)
    assert len(pack(PLAIN, report)) <= 32 + 46 + 6
    assert unpack(PLAIN, pack(PLAIN, report)) == report


@either_mode
@pytest.mark.parametrize("spoilt", [None, 0, 7, 19])
def test_a_run_is_its_single_datagrams_and_hides_no_bad_one(mode, spoilt):
    codec, payloads = CODECS[mode], [bytes([n]) * 4000 for n in range(20)]
    trains = list(codec.pack_run((100, 50, 20, (b"".join(payloads), 0, 4000, 4000))))
    assert max(len(train.data) for train in trains) <= 65507
    datagrams = [datagram for train in trains for datagram in train.datagrams()]
    assert datagrams == [book.datagram(1, 100 + n, 50 + n, payloads[n], SECRETS[mode]) for n in range(20)]
    if spoilt is not None:
        datagrams[spoilt] = datagrams[spoilt][:28] + b"\xff" + datagrams[spoilt][29:]
    got = {}
    for item in codec.split(Batch.of(datagrams)):
        with suppress(Malformed):
            _, index, count, (buffer, at, stride, size) = (
                item if isinstance(item, tuple) else unpack(codec, item)
            )
            got.update({index + n: buffer[at + n * stride :][:size] for n in range(count)})
    assert got == {50 + n: payloads[n] for n in range(20) if n != spoilt}


@either_mode
@pytest.mark.parametrize(("mtu", "ip_bytes"), [(1500, 20), (1500, 40), (1280, 40), (576, 20)])
def test_the_longest_xor_and_report_fit_the_mtu(mode, mtu, ip_bytes):
    codec, room = CODECS[mode], mtu - ip_bytes - 8
    payload_bytes = codec.payload_bytes(room)
    assert room - payload_bytes == {"keyless": 97, "sealed": 113}[mode]
    indices = [0, *range(limits.MAX_WINDOW - limits.MAX_COMBINED + 1, limits.MAX_WINDOW)]
    coded = Coded(1, indices, 0, bytes(payload_bytes))
    assert len(pack(codec, coded)) == room
    assert unpack(codec, pack(codec, coded)) == coded
    span = 8 * (payload_bytes - LONGEST_REPORT_PREFIX)
    report = replace(REPORT, span=span, missing=(1 << span) - 1, kept=range(limits.MAX_KEPT_REPORTED))
    assert len(pack(codec, report)) <= room


@pytest.mark.parametrize(
    "message",
    [
        Orders([GO] * ORDERS_A_DATAGRAM),
        replace(MESSAGES["status"], label="é" * 999, cause="é" * 999),
        replace(MESSAGES["probe-end"], asked=(1 << limits.MAX_RECEIVERS) - 1),
        Bye(Ending.FAILED, "é" * 999),
    ],
    ids=lambda message: type(message).__name__,
)
def test_the_longest_message_fits_the_smallest_datagram(message):
    assert len(pack(CODECS["sealed"], message)) <= limits.MIN_DATAGRAM


@either_mode
@pytest.mark.parametrize("jumbo_bytes", [0, 8972])
def test_attributes_never_take_an_announcement_past_the_smallest_datagram(mode, jumbo_bytes):
    codec, attributes = CODECS[mode], Attributes(0o644, 1)
    for length in range(1, 256):
        bare = replace(RUN, name="n" * 255, filename="f" * length, jumbo_bytes=jumbo_bytes)
        datagram, bare_bytes = pack(codec, replace(bare, attributes=attributes)), len(pack(codec, bare))
        assert len(datagram) <= max(bare_bytes, limits.MIN_DATAGRAM)
        told = attributes if bare_bytes + 10 <= limits.MIN_DATAGRAM else PRIVATE
        assert unpack(codec, datagram) == replace(bare, attributes=told)


def test_only_permission_bits_and_times_that_fit_come_through():
    sent = replace(RUN, attributes=Attributes(0o7755, 1 << 70))
    assert unpack(PLAIN, pack(PLAIN, sent)).attributes == Attributes(0o755, (1 << 63) - 1)


def test_text_is_cut_between_characters_and_invalid_bytes_are_replaced():
    assert unpack(PLAIN, pack(PLAIN, Bye(Ending.FAILED, "€" * 100))).cause == "€" * 66
    assert unpack(PLAIN, altered("bye", 2, b"\xff")).cause == "\ufffdhe disk failed"


DATA = book.example("data")
FAULTS = {
    "empty": (b"", "not idnc"),
    "another magic": (book.checked(b"XX" + DATA[2:-4]), "not idnc"),
    "less than a header": (DATA[:31], "not idnc"),
    "version 2": (book.checked(b"iD\x02" + DATA[3:-4]), "other version"),
    "8973 bytes": (book.datagram(1, 0, 0, bytes(8973 - 32)), "too long"),
    "a byte short": (DATA[:-1], "corrupted"),
    "sealed": (book.example("data", SECRET), "keyed"),
    "kind 9": (book.datagram(9, 1, 0, b""), "unknown kind"),
    "kind 67": (book.datagram(67, 1, RECEIVER, b""), "unknown kind"),
    "number 2**63": (book.datagram(1, 1 << 63, 0, b"x"), "out of range"),
    "XOR of one": (altered("coded", 0, b"\x01"), "out of range"),
    "XOR of 33": (altered("coded", 0, b"\x21"), "out of range"),
    "XOR without its offsets": (altered("coded", 0, b"\x20"), "truncated"),
    "offset 0": (altered("coded", 3, b"\x00\x00"), "out of range"),
    "offset twice": (altered("coded", 3, b"\x00\x03"), "out of range"),
    "offset past the window": (altered("coded", 3, b"\x40\x00"), "out of range"),
    "announced size 547": (altered("announce-file", 17, b"\x02\x23"), "out of range"),
    "heartbeat of 9 ms": (altered("announce-file", 19, b"\x00\x09"), "out of range"),
    "stride 50": (altered("orders", 1, b"\x32"), "out of range"),
    "verdict 5": (altered("orders", 2 + 12, b"\x05"), "out of range"),
    "index 2**63": (altered("orders", 2 + 26, b"\x80"), "out of range"),
    "skip a whole packet": (altered("orders", 2 + 34, b"\x05\x5f"), "out of range"),
    "packets of 8973": (altered("orders", 2 + 48, b"\x23\x0d"), "out of range"),
    "ending 0": (altered("bye", 0, b"\x00"), "out of range"),
    "phase 7": (altered("status", 4, b"\x07"), "out of range"),
    "measured size 547": (altered("status", 14, b"\x02\x23"), "out of range"),
    "room past the window": (altered("report-distances", 13, b"\x40\x01"), "out of range"),
    "span past the room": (altered("report-distances", 13, b"\x01\x8f"), "out of range"),
    "missing at the span": (altered("report-distances", 15, b"\x01\x2c"), "out of range"),
    "17 kept": (book.datagram(65, 1, RECEIVER, book.report(0, 0, range(17), b"")), "out of range"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_malformed_input_is_refused_by_reason(fault):
    datagram, reason = FAULTS[fault]
    assert reason_against(datagram) == reason


@pytest.mark.parametrize("name", sorted(MESSAGES.keys() - {"data", "coded", "sizer", "ask"}))
def test_a_body_may_grow_but_not_shrink(name):
    *header, body = book.PARTS[name]
    assert unpack(PLAIN, book.datagram(*header, body + b"\0 a later field")) == MESSAGES[name]
    reasons = [reason_against(book.datagram(*header, body[:end])) for end in range(len(body))]
    assert set(reasons[2:]) == {"truncated"}


@pytest.mark.parametrize(
    ("name", "at"), [("announce-file", 0), ("probe", 0), ("orders", 52), ("report-bitset", 4)]
)
def test_unknown_flags_are_ignored(name, at):
    raised = bytes([book.PARTS[name][3][at] | {"announce-file": 0x80}.get(name, 0xE0)])
    assert unpack(PLAIN, altered(name, at, raised)) == MESSAGES[name]


def test_a_comparison_and_an_inquiry_are_as_the_page_says():
    kind, number, subject, body = book.PARTS["announce-file"]
    datagram = book.datagram(
        kind, number, subject, bytes([body[0] | 32]) + body[1:] + b"\x01" + book.short(book.SHA256)
    )
    announce = replace(MESSAGES["announce-file"], comparison=Comparison(True, book.SHA256))
    assert unpack(PLAIN, datagram) == announce and PLAIN.pack(announce, number) == datagram
    assert unpack(PLAIN, altered("status", 5, b"\x09")) == replace(MESSAGES["status"], is_inquiry=True)


def test_orders_may_grow_and_give_new_reasons():
    longer = b"\x02\x34" + book.GO + b"+" + book.REFUSAL + b"+"
    assert unpack(PLAIN, book.datagram(6, 1, 0, longer)) == MESSAGES["orders"]
    assert unpack(PLAIN, altered("orders", 2 + 51 + 13, b"\x63")).orders[1].reason is Reason.NONE


def test_a_change_to_any_byte_is_caught_by_the_crc_or_else_by_the_seal():
    sealed = book.example("status", SECRET)
    for at in range(3, len(sealed) - 4):
        changed = sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :]
        assert reason_against(changed, CODECS["sealed"]) == "corrupted"
        assert reason_against(book.checked(changed[:-4]), CODECS["sealed"]) == "wrong key"


def test_a_side_with_a_key_takes_nothing_else():
    assert reason_against(DATA, CODECS["sealed"]) == "keyless"
    assert reason_against(book.example("data", bytes(32)), CODECS["sealed"]) == "wrong key"


@given(st.sampled_from(list(MESSAGES)), st.integers(0, 60), st.binary(min_size=1, max_size=8))
def test_a_damaged_body_is_malformed_or_a_message_of_its_kind(name, at, data):
    with suppress(Malformed):
        assert type(unpack(PLAIN, altered(name, at, data))) is type(MESSAGES[name])
