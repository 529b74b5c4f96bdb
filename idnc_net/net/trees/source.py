"""A tree as a source."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence

from idnc_net.errors import IdncError, UsageError
from idnc_net.net.storage.file_sources import ReplayableSource, changed_source, read_place
from idnc_net.net.trees.scanning import Scan
from idnc_net.protocol.blocks.layout import Layout, Place, block_bytes_for
from idnc_net.protocol.blocks.listing import TOP, Kind, pack_listing, shown
from idnc_net.protocol.blocks.original import Original
from idnc_net.protocol.wire.limits import MAX_BLOCKS


class TreeFiles:
    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._file, self._fd = -1, -1

    def read(self, place: Place, room: memoryview) -> bool:
        entry, snapshot = self._scan.entries[place.file], self._scan.snapshot
        try:
            if place.file != self._file:
                self.close()
                flags = os.O_RDONLY | os.O_NONBLOCK | (0 if entry.parent == TOP else os.O_NOFOLLOW)
                self._file, self._fd = place.file, os.open(self._scan.path_of(place.file), flags)
            has_data = read_place(self._fd, place.offset, room, may_be_hole=entry.stored_bytes < entry.size)
            if snapshot.matches(place.file, os.fstat(self._fd)):
                return has_data
        except (EOFError, FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            self._file = -1
            path = shown(self._scan.path_of(place.file))
            raise IdncError(f"cannot read {path}: {error.strerror}; check it and send again") from None
        raise self.changed(place.file)

    def suspects(self) -> Iterator[int | None]:
        snapshot = self._scan.snapshot
        for index, entry in enumerate(self._scan.entries):
            if entry.kind is Kind.DIRECTORY:
                continue
            try:
                about = os.stat(self._scan.path_of(index), follow_symlinks=entry.parent == TOP)
            except OSError:
                raise self.changed(index) from None
            if not snapshot.matches(index, about):
                raise self.changed(index)
            yield index if snapshot.was_touched(index, about) else None

    def changed(self, file: int) -> IdncError:
        return changed_source(shown(self._scan.path_of(file)))

    def close(self) -> None:
        fd, self._file, self._fd = self._fd, -1, -1
        if fd >= 0:
            os.close(fd)


class TreeSource(ReplayableSource):
    def __init__(self, paths: Sequence[str]) -> None:
        """This lists the whole tree, which takes a second for 50,000 files."""
        scan = Scan(paths)
        sizes, listing = [entry.size for entry in scan.entries], pack_listing(scan.entries)
        layout = Layout(sizes, block_bytes_for(sum(sizes)))
        if layout.count > MAX_BLOCKS:
            raise UsageError(f"the tree has more than the limit of {MAX_BLOCKS:,} blocks: send it in parts")
        self._files = TreeFiles(scan)
        super().__init__(Original(layout, self._files, listing), sum(e.stored_bytes for e in scan.entries))
        self.filename = next(iter(scan.roots)).decode(errors="replace")
        self.files = sum(entry.kind is Kind.FILE for entry in scan.entries)
        self.tag, self.notices = hashlib.sha256(listing).digest()[:8], scan.notices

    def _release(self) -> None:
        self._files.close()
