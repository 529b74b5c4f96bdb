"""One regular file as a shelf. It grows as a partial copy, and gets its name only once it is verified.

Invariant: when `commit` returns, the disk holds the file's bytes, its attributes and its name.
"""

from __future__ import annotations

import errno
import os
import stat
from contextlib import suppress

from idnc_net.errors import IdncError
from idnc_net.net.storage import attributes
from idnc_net.net.storage.capacity import check_file_room
from idnc_net.net.storage.durability import sync_file, sync_name
from idnc_net.net.storage.holes import clear_draft
from idnc_net.net.storage.names import portable_filename
from idnc_net.net.storage.partial import PartialFile
from idnc_net.net.storage.readback import DiskReader, forget_cache, write_at
from idnc_net.net.storage.vacancy import changed_meanwhile, check_vacant, fingerprint, is_shared
from idnc_net.protocol.blocks.layout import Place
from idnc_net.protocol.blocks.shelf import Found, Shelf
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.messages import Announce
from idnc_net.text import printable

_BAD_NAME = (errno.EINVAL, errno.ENOENT)  # from the kernel's exFAT and FAT, and from exfat-fuse and shares


class Copy(Shelf):
    def __init__(self, announce: Announce, overwrite: bool) -> None:
        self.attributes = announce.attributes
        self.is_changed = False
        """Otherwise the file that has the name may be the very one that is sent."""
        self._announce, self._overwrite = announce, overwrite
        self._partial: PartialFile | None = None
        self._old: tuple[int, os.stat_result] | None = None
        self._length = self._written_bytes = 0
        """Of the draft, with any zeros at its end that have yet to be written."""
        self._reader = DiskReader()

    @property
    def partial(self) -> PartialFile:
        assert self._partial
        return self._partial

    def claim(self, path: str, may_rename: bool) -> None:
        """With `may_rename`, a name that the file system refuses is made into one that it takes."""
        self.path = path
        check_vacant(path, self._overwrite, may_be_same=True)
        try:
            self._partial = PartialFile(path, attributes.first_mode(self.attributes, self._replaced()))
        except OSError as error:
            directory, name = os.path.split(path)
            portable = portable_filename(name)
            if error.errno not in _BAD_NAME or portable == name or not os.path.isdir(directory):
                raise
            if not may_rename:
                raise IdncError(
                    f"the file system refuses the name {printable(path)}: "
                    f"give --output one such as {printable(portable)}"
                ) from None
            self.claim(os.path.join(directory, portable), may_rename=False)
            return
        attributes.protect(self.partial.fd, self.attributes, self._replaced(), path)
        self._open_old()
        self._survey_draft()

    def found(self, file: int) -> Found:
        return Found(self._written_bytes, self._old[1].st_size if self._old else None)

    def read(self, place: Place, is_old: bool) -> Bytes:
        try:
            if is_old:
                return os.pread(self._old[0], place.length, place.offset) if self._old else b""
            return self._reader.read(self.partial.fd, place.offset, place.length)
        except OSError:
            return b""

    def will_change(self, file: int) -> None:
        if not self.is_changed:
            check_vacant(self.path, self._overwrite, differs=self._old is not None)
            self.is_changed = True

    def check_room(self) -> None:
        length, blocks = self._announce.length, self._announce.blocks
        if self.is_changed and length:
            check_file_room(self.partial.fd, length, blocks.stored_bytes if blocks else length, self.path)

    def write(self, file: int, offset: int, data: Bytes) -> None:
        self._grow(offset, len(data))
        write_at(self.partial.fd, data, offset)
        self._written_bytes = max(self._written_bytes, offset + len(data))

    def clear(self, place: Place) -> None:
        self._grow(place.offset, place.length)
        clear_draft(self.partial.fd, place, self._written_bytes)

    def finish(self, file: int) -> None:
        if self._written_bytes < self._length:
            os.ftruncate(self.partial.fd, self._length)
            self._written_bytes = self._length

    def tampered(self, file: int) -> IdncError:
        return changed_meanwhile(self.path)

    def discard(self) -> None:
        os.ftruncate(self.partial.fd, 0)
        self._length = self._written_bytes = 0

    def commit(self) -> None:
        if not self.is_changed:
            self._keep_old()
            return
        partial, old = self.partial, self._replaced()
        try:
            if os.fstat(partial.fd).st_size != self._length:
                raise partial.changed()
            attributes.protect(partial.fd, self.attributes, old, self.path)
            last_mode = attributes.apply(
                partial.fd, self.attributes, old, is_shared(os.path.dirname(self.path))
            )
            sync_file(partial.fd)
        except OSError:
            with suppress(OSError):  # nothing tells which bytes are on the disk, so none is kept
                self.discard()
            raise
        partial.give_name(self._overwrite)
        if last_mode is not None:
            attributes.set_mode(partial.fd, last_mode)
            sync_file(partial.fd)
        sync_name(self.path)

    def close(self) -> None:
        if self._partial:
            self._partial.remove_if_empty()
            with suppress(OSError):
                os.close(self._partial.fd)
        if self._old:
            with suppress(OSError):
                os.close(self._old[0])

    def _open_old(self) -> None:
        """One that cannot be read counts as different."""
        if self._replaced():
            with suppress(PermissionError):
                fd = os.open(self.path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
                self._old = fd, os.fstat(fd)

    def _survey_draft(self) -> None:
        fd, size = self.partial.fd, self._announce.size
        self._length = self._written_bytes = os.fstat(fd).st_size
        if size is None or self._length > size:
            self.discard()
        elif self._length:
            try:
                sync_file(fd)
                forget_cache(fd)
            except OSError:  # the disk may hold anything
                self.discard()

    def _grow(self, offset: int, length: int) -> None:
        if offset > self._length:
            self.partial.allow_gaps()
        self._length = max(self._length, offset + length)

    def _keep_old(self) -> None:
        assert self._old
        fd, before = self._old
        if (now := self._replaced()) is None or fingerprint(now) != fingerprint(before):
            raise changed_meanwhile(self.path)
        attributes.update(fd, self.attributes, now, self._overwrite)
        sync_file(fd)
        sync_name(self.path)
        self.discard()

    def _replaced(self) -> os.stat_result | None:
        try:
            about = os.lstat(self.path)
        except OSError:
            return None
        return about if stat.S_ISREG(about.st_mode) else None
