"""Lists the paths that a sender is given, and all below them."""

from __future__ import annotations

import os
import stat
from collections.abc import Sequence

from idnc_net.errors import UsageError
from idnc_net.net.storage.holes import allocated_bytes
from idnc_net.net.storage.snapshot import Snapshot
from idnc_net.protocol.blocks import listing
from idnc_net.protocol.blocks.listing import TOP, Entry, Kind, shown
from idnc_net.protocol.events import Notice

_KINDS = {stat.S_IFREG: Kind.FILE, stat.S_IFDIR: Kind.DIRECTORY, stat.S_IFLNK: Kind.LINK}
_SKIPPED = {
    stat.S_IFBLK: "it is a device",
    stat.S_IFCHR: "it is a device",
    stat.S_IFIFO: "it is a named pipe",
    stat.S_IFSOCK: "it is a socket",
}
_MOST_TOLD = 20
_INSTEAD = "send it in parts, or pipe it through tar"


class Scan:
    def __init__(self, paths: Sequence[str]) -> None:
        """A path that is given is followed if it is a link. No link below it is."""
        self.entries: list[Entry] = []
        self.snapshot = Snapshot()
        """Of each entry."""
        self.notices: list[Notice] = []
        self.roots: dict[bytes, bytes] = {}
        """The path of each entry at the top, by its name."""
        self._skipped = self._bytes = 0
        for path in map(os.fsencode, paths):
            self._name_root(path)
        for name, path in sorted(self.roots.items()):
            try:
                self._add(TOP, name, path, os.stat(path), 0, len(name))
            except OSError as error:
                raise _unreadable(os.fsencode(error.filename or path), error.strerror) from None
        if self._skipped > _MOST_TOLD:
            self.notices.append(Notice("warning", f"skipped {self._skipped - _MOST_TOLD:,} more"))

    def path_of(self, index: int) -> bytes:
        root, slash, rest = listing.path_of(self.entries, index).partition(b"/")
        return self.roots[root] + slash + rest

    def _name_root(self, path: bytes) -> None:
        name = os.path.basename(path.rstrip(b"/"))
        if name in (b".", b".."):
            name = os.path.basename(os.path.realpath(path))
        if not name or b"\0" in path:
            raise UsageError(f"'{shown(path)}' has no name to arrive under: give the paths in it")
        if name in self.roots:
            both = f"'{shown(self.roots[name])}' and '{shown(path)}'"
            raise UsageError(
                f"{both} would both arrive as '{shown(name)}': send the directory above, or one at a time"
            )
        self.roots[name] = (
            os.path.join(os.getcwdb(), path.rstrip(b"/")) if path[:1] != b"/" else path.rstrip(b"/")
        )

    def _add(
        self, parent: int, name: bytes, path: bytes, about: os.stat_result, depth: int, length: int
    ) -> None:
        kind = _KINDS.get(stat.S_IFMT(about.st_mode))
        if kind is None or listing.is_reserved(name):
            why = (
                "it is an unfinished copy"
                if kind
                else _SKIPPED.get(stat.S_IFMT(about.st_mode), "it is no file")
            )
            self._skip(path, why, is_given=parent == TOP)
            return
        entry = Entry(parent, name, kind, listing.permissions(kind, about.st_mode), about.st_mtime_ns)
        if kind is Kind.LINK:
            entry.target = os.readlink(path)
        elif kind is Kind.FILE:
            entry.size, entry.stored_bytes = about.st_size, allocated_bytes(about)
            if not os.access(path, os.R_OK):
                raise _unreadable(path, "Permission denied")
        self._check_limits(entry, path, depth, length)
        index = len(self.entries)
        self.entries.append(entry)
        self.snapshot.add(about)
        for child in self._children(path) if kind is Kind.DIRECTORY else ():
            below = path + b"/" + child
            self._add(index, child, below, os.lstat(below), depth + 1, length + 1 + len(child))

    def _children(self, path: bytes) -> list[bytes]:
        names = []
        with os.scandir(path) as found:
            for child in found:
                names.append(child.name)
                if len(self.entries) + len(names) > listing.MAX_ENTRIES:
                    raise _too_many()
        return sorted(names)

    def _check_limits(self, entry: Entry, path: bytes, depth: int, length: int) -> None:
        self._bytes += listing.entry_bytes(entry)
        if len(self.entries) >= listing.MAX_ENTRIES:
            raise _too_many()
        if depth >= listing.MAX_DEPTH:
            raise UsageError(
                f"'{shown(path)}' lies deeper than the limit of {listing.MAX_DEPTH} levels: {_INSTEAD}"
            )
        if (
            len(entry.name) > listing.MAX_NAME_BYTES
            or max(length, len(entry.target)) > listing.MAX_PATH_BYTES
        ):
            limits = f"{listing.MAX_NAME_BYTES} bytes for a name and {listing.MAX_PATH_BYTES:,} for a path"
            raise UsageError(f"'{shown(path)}' is past the limits of {limits}: rename it")
        if self._bytes > listing.MAX_LISTING_BYTES * 0.99:  # what cannot be compressed grows a little
            raise UsageError(
                f"the listing is longer than the limit of {listing.MAX_LISTING_BYTES:,} bytes: {_INSTEAD}"
            )

    def _skip(self, path: bytes, why: str, is_given: bool) -> None:
        if is_given:
            raise UsageError(f"'{shown(path)}' cannot be sent with other paths, because {why}: leave it out")
        self._skipped += 1
        if self._skipped <= _MOST_TOLD:
            self.notices.append(Notice("warning", "skipped", {"path": shown(path), "cause": why}))


def _unreadable(path: bytes, cause: str | None) -> UsageError:
    return UsageError(f"cannot read '{shown(path)}': {cause}; check the path and its permissions")


def _too_many() -> UsageError:
    return UsageError(f"the tree has more than the limit of {listing.MAX_ENTRIES:,} entries: {_INSTEAD}")
