"""A block device as a shelf. It is written in place, and only where it differs from the source."""

from __future__ import annotations

from contextlib import suppress

from idnc_net.net.storage.durability import sync_file
from idnc_net.net.storage.readback import DiskReader, forget_cache, write_at
from idnc_net.protocol.blocks.layout import Place
from idnc_net.protocol.blocks.shelf import Found, Shelf
from idnc_net.protocol.wire.buffers import Bytes


class Disk(Shelf):
    is_in_place = True

    def __init__(self, fd: int, size: int) -> None:
        """The descriptor stays the caller's."""
        self._fd, self._size, self._reader = fd, size, DiskReader()
        with suppress(OSError):  # an earlier run's error, whose blocks will be found to differ
            sync_file(fd)
        forget_cache(fd)

    def found(self, file: int) -> Found:
        return Found(self._size)

    def read(self, place: Place, is_old: bool) -> Bytes:
        try:
            return self._reader.read(self._fd, place.offset, place.length)
        except OSError:
            return b""

    def write(self, file: int, offset: int, data: Bytes) -> None:
        write_at(self._fd, data, offset)

    def clear(self, place: Place) -> None:
        write_at(self._fd, bytes(place.length), place.offset)
