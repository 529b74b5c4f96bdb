"""The names in a tree, to and from bytes.

An entry gives its depth and one component of a path, never a path. So no listing that is accepted can name anything
outside the output, the same name twice, or anything below a link.
"""

from __future__ import annotations

import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from struct import error as StructError

from idnc_net.errors import IdncError
from idnc_net.text import printable

VERSION = 1
MAX_ENTRIES = 1_000_000
MAX_DEPTH = 100
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4095
"""Of an entry's path in the tree, and of a link's target."""
MAX_LISTING_BYTES = 128 << 20
"""Compressed or not."""
STAGE_SUFFIX = ".idnc-tree-v1"
"""Of the directories in which a receiver keeps an unfinished tree. No listing may use such a name."""
TOP = -1
"""The parent of the entries that lie in the output itself."""

_HEAD, _ENTRY = Struct("!BI"), Struct("!BBHqQQB")


class Kind(IntEnum):
    FILE = 1
    DIRECTORY = 2
    LINK = 3


@dataclass(slots=True)
class Entry:
    parent: int
    name: bytes
    kind: Kind
    mode: int
    mtime_ns: int
    size: int = 0
    stored_bytes: int = 0
    """What a file takes on its source's disk, which is less than `size` if it is sparse."""
    target: bytes = b""


class BadListing(IdncError):
    def __init__(self, fault: str) -> None:
        super().__init__(
            f"the tree's listing is refused, because {fault}: check who sends it, and its version"
        )


def permissions(kind: Kind, mode: int) -> int:
    """Never setuid or setgid. A directory stays sticky, or others could delete each other's files in it."""
    return mode & (0o1777 if kind is Kind.DIRECTORY else 0o777)


def folded(name: bytes) -> str:
    """Names that fold alike are one name on some file system."""
    return unicodedata.normalize("NFKD", name.decode(errors="surrogateescape")).casefold().rstrip(". ")


def is_reserved(name: bytes) -> bool:
    return name.startswith(b".") and folded(name).endswith(STAGE_SUFFIX)


def path_of(entries: Sequence[Entry], index: int) -> bytes:
    names = []
    while index != TOP:
        names.append(entries[index].name)
        index = entries[index].parent
    return b"/".join(reversed(names))


def shown(path: bytes) -> str:
    return printable(path.decode(errors="backslashreplace"))


def entry_bytes(entry: Entry) -> int:
    return _ENTRY.size + len(entry.name) + len(entry.target)


def pack_listing(entries: Sequence[Entry]) -> bytes:
    """Each directory comes just before what it holds, and its entries are in the order of their names."""
    depths, body = {TOP: -1}, bytearray()
    for index, entry in enumerate(entries):
        depth = depths[entry.parent] + 1
        if entry.kind is Kind.DIRECTORY:
            depths[index] = depth
        mtime_ns = max(-(1 << 63), min(entry.mtime_ns, (1 << 63) - 1))
        size = len(entry.target) if entry.kind is Kind.LINK else entry.size
        body += _ENTRY.pack(
            entry.kind, depth, entry.mode, mtime_ns, size, entry.stored_bytes, len(entry.name)
        )
        body += entry.name + entry.target
    return _HEAD.pack(VERSION, len(entries)) + zlib.compress(body, 3)


def unpack_listing(listing: bytes) -> list[Entry]:
    try:
        version, count = _HEAD.unpack_from(listing)
        if version != VERSION:
            raise BadListing(f"it has version {version}, and this program reads version {VERSION}")
        if count > MAX_ENTRIES:
            raise BadListing(f"it has {count:,} entries, and the limit is {MAX_ENTRIES:,}")
        inflater = zlib.decompressobj()
        body = inflater.decompress(listing[_HEAD.size :], MAX_LISTING_BYTES)
        if not inflater.eof:
            raise BadListing(f"it is cut short, or longer than the limit of {MAX_LISTING_BYTES:,} bytes")
        return list(_entries(body, count))
    except (StructError, ValueError, zlib.error):
        raise BadListing("it is damaged") from None


def _entries(body: bytes, count: int) -> Iterator[Entry]:
    # For each open directory: its index, the length of its path with a slash, and the latest name in it.
    parents, lengths, latest = [TOP], [0], [b""]
    at = 0
    for index in range(count):
        kind, depth, mode, mtime_ns, size, stored_bytes, name_bytes = _ENTRY.unpack_from(body, at)
        kind, at = Kind(kind), at + _ENTRY.size + name_bytes
        name, target = body[at - name_bytes : at], b""
        if depth >= min(len(parents), MAX_DEPTH):
            raise BadListing(f"'{shown(name)}' lies in no directory, or deeper than {MAX_DEPTH} levels")
        del parents[depth + 1 :], lengths[depth + 1 :], latest[depth + 1 :]
        _check_name(name, latest[depth], lengths[depth])
        latest[depth] = name
        if kind is Kind.LINK:
            target, at = body[at : at + min(size, MAX_PATH_BYTES)], at + size
            if not 0 < size <= MAX_PATH_BYTES or b"\0" in target:
                raise BadListing(f"the link '{shown(name)}' has no target that a link can hold")
        elif kind is Kind.DIRECTORY:
            parents.append(index)
            lengths.append(lengths[depth] + len(name) + 1)
            latest.append(b"")
        size = size if kind is Kind.FILE else 0
        yield Entry(
            parents[depth],
            name,
            kind,
            permissions(kind, mode),
            mtime_ns,
            size,
            min(size, stored_bytes),
            target,
        )
    if at != len(body):
        raise ValueError


def _check_name(name: bytes, before: bytes, prefix_bytes: int) -> None:
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name or is_reserved(name):
        raise BadListing(f"'{shown(name)}' is no name for a file")
    if name <= before:
        raise BadListing(f"'{shown(name)}' is listed twice, or out of order")
    if prefix_bytes + len(name) > MAX_PATH_BYTES:
        raise BadListing(f"the path of '{shown(name)}' is longer than {MAX_PATH_BYTES:,} bytes")
