"""The source for one file, device, pipe or stream."""

from __future__ import annotations

import asyncio
import io
import os
import stat
import sys
from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import ExitStack
from typing import BinaryIO

from idnc_net.errors import UsageError
from idnc_net.net.storage.attributes import attributes_of
from idnc_net.net.storage.capacity import device_bytes
from idnc_net.net.storage.file_sources import BytesSource, FileSource
from idnc_net.net.storage.pipes import descriptor_of
from idnc_net.net.storage.sources import Source
from idnc_net.net.storage.stream_sources import PipeSource, StreamSource, UnopenedPipeSource
from idnc_net.text import printable

Sendable = str | os.PathLike[str] | bytes | bytearray | memoryview | BinaryIO | AsyncIterable[bytes]

_CHUNK_BYTES = 1 << 20


def open_source(what: Sendable, size: int | None = None) -> Source:
    """With a `size`, a source of another length is refused: now if that is known, or else as it is read."""
    if size is not None and not (isinstance(size, int) and 0 <= size < 1 << 63):
        raise UsageError(f"--size: {size} is out of range; give a whole number of bytes from 0 to 2**63 - 1")
    source = _open(what)
    if source.size is None:
        source.declared_size = size
    elif size not in (None, source.size):
        source.close()
        raise UsageError(
            f"--size: the input has {source.size:,} bytes, not {size:,}; leave --size out for a file"
        )
    return source


def _open(what: Sendable) -> Source:
    if isinstance(what, io.BytesIO):
        return BytesSource(what.read())
    if isinstance(what, bytes | bytearray | memoryview):
        return BytesSource(bytes(what))
    if isinstance(what, asyncio.StreamReader):
        return StreamSource(_chunks_of(what))
    if isinstance(what, AsyncIterable):
        return StreamSource(what)
    name = os.fspath(what) if isinstance(what, str | os.PathLike) else "the input"
    try:
        if isinstance(what, str | os.PathLike):
            return _from_path(name)
        return _adopt(os.dup(descriptor_of(what, "give a path, bytes or an async stream of bytes")), name)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(
            f"cannot read '{printable(name)}': {cause}; check the path and its permissions"
        ) from None


def _from_path(path: str) -> Source:
    source: Source
    if sys.platform != "linux" and stat.S_ISFIFO(os.stat(path).st_mode) and os.access(path, os.R_OK):
        source = UnopenedPipeSource(path)
    else:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # or a named pipe would wait for its writer
        os.set_blocking(fd, True)
        source = _adopt(fd, path)
    source.filename = os.fsencode(os.path.basename(path)).decode(errors="replace")
    return source


def _adopt(fd: int, name: str) -> Source:
    """The descriptor becomes the source's, or is closed."""
    with ExitStack() as on_failure:
        on_failure.callback(os.close, fd)
        attributes = attributes_of(os.fstat(fd))
        source = _from_descriptor(fd, name)
        on_failure.pop_all()
    source.attributes = attributes
    return source


async def _chunks_of(reader: asyncio.StreamReader) -> AsyncGenerator[bytes, None]:
    """Its own iterator gives lines, and fails on a long one."""
    while chunk := await reader.read(_CHUNK_BYTES):
        yield chunk


def _from_descriptor(fd: int, name: str) -> Source:
    about = os.fstat(fd)
    if stat.S_ISDIR(about.st_mode):
        raise UsageError(f"'{printable(name)}' is a directory: give its path instead")
    if not (stat.S_ISREG(about.st_mode) or stat.S_ISBLK(about.st_mode)):
        return PipeSource(fd)
    start = os.lseek(fd, 0, os.SEEK_CUR)
    size = about.st_size if stat.S_ISREG(about.st_mode) else device_bytes(fd)
    if size == 0 and os.pread(fd, 1, 0):  # /proc's files claim to be empty
        return PipeSource(fd)
    return FileSource(fd, start, max(0, size - start))
