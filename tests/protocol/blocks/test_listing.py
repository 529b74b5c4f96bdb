"""No listing that is accepted can name anything outside the output."""

import struct
import zlib
from random import Random

import pytest

from idnc_net.protocol.blocks import listing
from idnc_net.protocol.blocks.listing import (
    TOP,
    BadListing,
    Entry,
    Kind,
    pack_listing,
    path_of,
    unpack_listing,
)

SOUND = [
    Entry(TOP, b"a", Kind.DIRECTORY, 0o1777, -5),
    Entry(0, b"b", Kind.DIRECTORY, 0o500, 1 << 62),
    Entry(1, b"\xff\n", Kind.FILE, 0o644, 7, 1 << 40, 4096),
    Entry(0, b"link", Kind.LINK, 0o777, 0, target=b"../../etc"),
    Entry(TOP, b"z", Kind.FILE, 0o600, 0),
]


def raw(name, kind=1, depth=0, mode=0o644, size=0, target=b""):
    return struct.pack("!BBHqQQB", kind, depth, mode, 0, size or len(target), 0, len(name)) + name + target


def packed(*entries, count=None, version=1):
    return struct.pack("!BI", version, count or len(entries)) + zlib.compress(b"".join(entries))


def test_a_listing_comes_back_as_it_was():
    assert unpack_listing(pack_listing(SOUND)) == SOUND
    assert path_of(SOUND, 2) == b"a/b/\xff\n"


def test_setuid_and_setgid_never_arrive():
    file, directory = unpack_listing(packed(raw(b"a", mode=0o7755), raw(b"b", kind=2, mode=0o7755)))
    assert (file.mode, directory.mode) == (0o755, 0o1755)


REFUSED = {
    "dot dot": (packed(raw(b"..", kind=2), raw(b"x", depth=1)), "no name"),
    "dot": (packed(raw(b".")), "no name"),
    "empty": (packed(raw(b"")), "no name"),
    "absolute": (packed(raw(b"/etc/passwd")), "no name"),
    "slash": (packed(raw(b"a/../../b")), "no name"),
    "nul": (packed(raw(b"a\0b")), "no name"),
    "a stage": (packed(raw(b".x.IDNC-tree-v1.", kind=2)), "no name"),
    "below a link": (packed(raw(b"l", kind=3, target=b"/etc"), raw(b"passwd", depth=1)), "no directory"),
    "a link and a directory": (packed(raw(b"l", kind=3, target=b"/etc"), raw(b"l", kind=2)), "twice"),
    "a link to nothing": (packed(raw(b"l", kind=3)), "no target"),
    "a long link": (packed(raw(b"l", kind=3, target=b"x" * 4096)), "no target"),
    "too deep": (packed(*(raw(b"d", 2, depth) for depth in range(101))), "deeper than 100"),
    "too long a path": (packed(*(raw(b"d" * 255, 2, depth) for depth in range(17))), "longer than 4,095"),
    "too many": (packed(raw(b"a"), count=1_000_001), "limit is 1,000,000"),
    "a later version": (packed(raw(b"a"), version=2), "version 2"),
    "fewer than it says": (packed(raw(b"a"), count=2), "damaged"),
    "more than it says": (packed(raw(b"a"), raw(b"b"), count=1), "damaged"),
    "a device": (packed(raw(b"a", kind=4)), "damaged"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refused(fault):
    data, cause = REFUSED[fault]
    with pytest.raises(BadListing, match=cause):
        unpack_listing(data)


def test_a_bomb_is_not_unpacked(monkeypatch):
    monkeypatch.setattr(listing, "MAX_LISTING_BYTES", 1000)
    with pytest.raises(BadListing, match="longer than the limit"):
        unpack_listing(packed(bytes(1001)))


def test_fuzz():
    random, body, accepted = Random(1), zlib.decompress(pack_listing(SOUND)[5:]), 0
    for _ in range(8000):
        changed = bytearray(body)
        for _ in range(random.randint(1, 4)):
            at = random.randrange(len(changed))
            new = random.choice([b"/", b".", b"..", b"\0", b"\1", b"\2", b"\3", b"", random.randbytes(1)])
            changed[at : at + random.choice([1, 1, 1, 2])] = new
        try:
            entries = unpack_listing(packed(changed, count=random.choice([5, 5, 5, 4])))
        except BadListing as error:
            assert str(error).isprintable()
            continue
        accepted += 1
        paths = [path_of(entries, index) for index in range(len(entries))]
        assert len(set(paths)) == len(paths)
        assert not any({b"", b".", b".."} & set(path.split(b"/")) or b"\0" in path for path in paths)
        assert all(e.parent == TOP or entries[e.parent].kind is Kind.DIRECTORY for e in entries)
        assert not any(e.mode & 0o6000 for e in entries)
    assert accepted > 400
