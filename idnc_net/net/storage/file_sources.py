"""Sources that can be read again: a file, a block device, or bytes in memory."""

from __future__ import annotations

import asyncio
import hashlib
import os
import stat
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from itertools import islice

from idnc_net.errors import IdncError
from idnc_net.net.storage.holes import allocated_bytes, is_hole
from idnc_net.net.storage.snapshot import Snapshot
from idnc_net.net.storage.sources import Reader, Source
from idnc_net.net.storage.worker import Worker
from idnc_net.protocol.blocks.composer import Composer, Plan
from idnc_net.protocol.blocks.layout import Layout, Place, block_bytes_for
from idnc_net.protocol.blocks.original import BytesFiles, Files, Original, Steps, T
from idnc_net.protocol.hashing import Hashes
from idnc_net.protocol.wire.limits import MAX_BLOCKS
from idnc_net.protocol.wire.messages import Blocks
from idnc_net.text import printable

_TAGGED_BYTES = 1 << 20
_TURNS_AHEAD = 4
_TURN_STEPS = 128  # of a long task, between which a pass may read


class ReplayableSource(Source):
    """All reading and hashing is done in one thread, a little at a time."""

    size: int

    def __init__(self, original: Original, stored_bytes: int) -> None:
        layout = original.layout
        self.size, self.block_count = sum(layout.sizes), layout.count
        if layout.count <= MAX_BLOCKS:
            self.blocks = Blocks(layout.block_bytes, stored_bytes, is_tree=original.listing is not None)
        self._original, self._worker = original, Worker()

    def reader(self, plan: Plan | None) -> Reader:
        assert plan
        return _PassReader(Composer(self._original, plan), self._worker)

    async def hash_prefix(self, length: int) -> Hashes:
        return await self._in_turns(self._original.hash_prefix(length))

    async def check_unchanged(self) -> None:
        await self._in_turns(self._original.check())

    def close(self) -> None:
        self._worker.post(self._release)
        self._worker.close()

    async def _in_turns(self, work: Steps[T]) -> T:
        found: list[T] = []

        def working() -> Iterator[None]:
            found.append((yield from work))

        steps = working()
        while not found:
            await self._worker.call(lambda: list(islice(steps, _TURN_STEPS)))
        return found[0]

    def _release(self) -> None:
        """Runs in the thread, after the last read."""


class _PassReader(Reader):
    """Keeps the thread a few turns ahead in the room, so that hashing never waits for the event loop."""

    def __init__(self, composer: Composer, worker: Worker) -> None:
        self._composer, self._worker = composer, worker
        self._turns: deque[Future[int | None]] = deque()
        self._made = self._returned = 0
        """Bytes of the stream. Only the thread adds to the first."""

    async def read_into(self, room: memoryview) -> int:
        """Each room must begin where the last count ended, unless that filled the last room."""
        while True:
            while len(self._turns) < _TURNS_AHEAD:
                self._turns.append(self._worker.submit(partial(self._make, room, self._returned)))
            if (count := await asyncio.wrap_future(self._turns.popleft())) is None:
                return 0
            if count:
                self._returned += count
                return count

    def _make(self, room: memoryview, position: int) -> int | None:
        if self._composer.is_finished:
            return None
        rest = room[self._made - position :]
        count = self._composer.read_into(rest) if rest else 0
        self._made += count
        return count


def _single(size: int, files: Files) -> Original:
    return Original(Layout([size], block_bytes_for(size)), files)


class BytesSource(ReplayableSource):
    def __init__(self, data: bytes) -> None:
        super().__init__(_single(len(data), BytesFiles(data)), len(data))
        self.tag = hashlib.sha256(memoryview(data)[:_TAGGED_BYTES]).digest()[:8]


class FileSource(ReplayableSource):
    """A regular file or a block device, from the descriptor's position on."""

    def __init__(self, fd: int, start: int, size: int) -> None:
        about = os.fstat(fd)
        self._fd, self._start, self._snapshot = fd, start, Snapshot()
        self._snapshot.add(about)
        self._is_regular = stat.S_ISREG(about.st_mode)
        stored_bytes = min(size, allocated_bytes(about)) if self._is_regular else size
        self._is_sparse = stored_bytes < size
        super().__init__(_single(size, self), stored_bytes)
        self.tag = hashlib.sha256(f"{start} {size} {about.st_mtime_ns}".encode()).digest()[:8]

    def read(self, place: Place, room: memoryview) -> bool:
        try:
            has_data = read_place(self._fd, self._start + place.offset, room, self._is_sparse)
        except EOFError:
            raise self.changed(0) from None
        if self._is_regular and not self._snapshot.matches(0, os.fstat(self._fd)):
            raise self.changed(0)
        return has_data

    def suspects(self) -> Iterator[int | None]:
        if self._is_regular:
            if not self._snapshot.matches(0, about := os.fstat(self._fd)):
                raise self.changed(0)
            yield 0 if self._snapshot.was_touched(0, about) else None

    def changed(self, file: int) -> IdncError:
        return changed_source(printable(self.filename or "the input"))

    def _release(self) -> None:
        if self._is_sparse:  # the position may be shared with the caller, and looking for holes has moved it
            os.lseek(self._fd, self._start, os.SEEK_SET)
        os.close(self._fd)


def read_place(fd: int, offset: int, room: memoryview, may_be_hole: bool) -> bool:
    """Fills the room, unless it finds a hole and returns False. Raises EOFError if the file ends first."""
    if may_be_hole and is_hole(fd, offset, len(room)):
        return False
    while room:
        if not (count := os.preadv(fd, [room], offset)):
            raise EOFError
        room, offset = room[count:], offset + count
    return True


def changed_source(name: str) -> IdncError:
    return IdncError(f"{name} changed while it was being sent: send it when nothing writes to it")
