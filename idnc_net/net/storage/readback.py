"""Reads what a file's disk holds, which is not always what the page cache shows.

When write-back fails, Linux marks the pages clean, keeps them in the cache, and reports the error only once. A later
process reads the right bytes from the cache and gets no error from fsync, though the disk never received them.
"""

from __future__ import annotations

import errno
import mmap
import os
from collections.abc import Iterator
from contextlib import suppress

from idnc_net.net.storage.durability import sync_file

_CHUNK_BYTES = 1 << 20
_ALIGNMENT = 4096  # a multiple of every sector size, as direct reads demand


def forget_cache(fd: int) -> None:
    """For a synced file that `DiskReader` is to read. Some file systems serve even direct reads from the cache."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


class DiskReader:
    def __init__(self) -> None:
        self._buffer = memoryview(b"")

    def read(self, fd: int, offset: int, length: int) -> memoryview:
        """Valid until the next read, and short at the end. If a later sync succeeds, the disk holds these bytes."""
        rounded = -(-length // _ALIGNMENT) * _ALIGNMENT
        if len(self._buffer) < rounded:
            self._buffer = memoryview(mmap.mmap(-1, rounded))
        count = _read_directly(fd, self._buffer[:rounded], offset)
        if count is None:
            count = os.preadv(fd, [self._buffer[:length]], offset)
            # Eviction is only advice. Written again, the bytes are covered by the next sync.
            write_at(fd, self._buffer[:count], offset)
        return self._buffer[: min(count, length)]


def write_at(fd: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    while (count := os.pwrite(fd, data, offset) if data else 0) < len(data):
        data, offset = memoryview(data)[count:], offset + count


def stored_chunks(fd: int) -> Iterator[memoryview]:
    """The file from its start, each chunk valid until the next. It raises OSError if write-back fails now."""
    sync_file(fd)
    forget_cache(fd)
    reader, offset, size = DiskReader(), 0, os.fstat(fd).st_size
    while offset < size and (chunk := reader.read(fd, offset, _CHUNK_BYTES)):
        yield chunk
        offset += len(chunk)


def _read_directly(fd: int, buffer: memoryview, offset: int) -> int | None:
    """Past the cache. None where the system or the file system cannot."""
    import fcntl

    if not hasattr(os, "O_DIRECT"):
        return None
    flags = fcntl.fcntl(fd, fcntl.F_GETFL)
    try:
        fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
        return os.preadv(fd, [buffer], offset)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return None
    finally:
        with suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_SETFL, flags)
