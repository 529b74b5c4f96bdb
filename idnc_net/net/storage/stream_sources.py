"""Sources that can be read only once: a pipe, and a caller's stream."""

from __future__ import annotations

import asyncio
import os
import select
import stat
import sys
from collections.abc import AsyncIterable, Callable, Sequence
from functools import partial

from idnc_net.errors import IdncError
from idnc_net.net.storage.pipes import enlarge_pipe
from idnc_net.net.storage.sources import Reader, Source
from idnc_net.net.storage.worker import Worker
from idnc_net.protocol.blocks.composer import Plan
from idnc_net.protocol.hashing import Hashes, SourceHasher
from idnc_net.protocol.wire.buffers import Bytes, new_memory
from idnc_net.protocol.wire.framing import CELL_BYTES
from idnc_net.protocol.wire.limits import MAX_MESSAGE

_TURNS_FOR_A_SIGNAL = 4
_THREAD_BYTES = 1 << 16  # hashing so much takes longer than a hop to a thread and back


class _OneRun(Source, Reader):
    def __init__(self) -> None:
        self._hasher, self._worker = SourceHasher(), Worker()
        self._length = 0
        self._scratch = new_memory(MAX_MESSAGE - MAX_MESSAGE % (7 * CELL_BYTES))

    def reader(self, plan: Plan | None) -> Reader:
        return self

    def hashes(self) -> Hashes:
        return self._hasher.hashes()

    async def read_into(self, room: memoryview) -> int:
        count = await self._fetch(room)
        self._count(count, has_ended=not count)
        if count < _THREAD_BYTES:
            self._hasher.update(room[:count])
        else:
            await self._worker.call(partial(self._hasher.update, room[:count]))
        return count

    async def read_messages(self) -> Sequence[Bytes] | None:
        count = await self.read_into(self._scratch)
        return [self._scratch[:count]] if count else None

    def close(self) -> None:
        self._worker.close()

    async def _fetch(self, room: memoryview) -> int:
        raise NotImplementedError

    def _count(self, count: int, has_ended: bool) -> None:
        """After an error the end is never announced, so a receiver that knows nothing of a declared size fails too."""
        self._length += count
        if (declared := self.declared_size) is None:
            return
        advice = "check the program that writes it, or correct --size"
        if self._length > declared:
            raise IdncError(f"the pipe is longer than the {declared:,} bytes declared: {advice}")
        if has_ended and self._length < declared:
            raise IdncError(f"the pipe ended after {self._length:,} of {declared:,} bytes: {advice}")


class MessageSource(_OneRun):
    has_messages = True

    async def read_messages(self) -> Sequence[Bytes] | None:
        messages = await self._fetch_messages()
        for message in messages or ():
            self._hasher.update(message)
        self._count(sum(map(len, messages or ())), has_ended=messages is None)
        return messages

    async def _fetch_messages(self) -> Sequence[bytes] | None:
        raise NotImplementedError


class IterableMessages(MessageSource):
    def __init__(self, messages: AsyncIterable[bytes]) -> None:
        super().__init__()
        self._messages = aiter(messages)

    async def _fetch_messages(self) -> Sequence[bytes] | None:
        try:
            message = bytes(memoryview(await anext(self._messages)))
        except StopAsyncIteration:
            return None
        if len(message) > MAX_MESSAGE:
            raise IdncError(
                f"a message has {len(message):,} bytes, and the limit is {MAX_MESSAGE:,}: split it"
            )
        return [message]


class StreamSource(_OneRun):
    def __init__(self, chunks: AsyncIterable[bytes]) -> None:
        super().__init__()
        self._chunks, self._rest = aiter(chunks), memoryview(b"")

    async def _fetch(self, room: memoryview) -> int:
        while not self._rest:
            try:
                self._rest = memoryview(bytes(memoryview(await anext(self._chunks))))
            except StopAsyncIteration:
                return 0
        count = min(len(room), len(self._rest))
        room[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


class PipeSource(_OneRun):
    """Reads when the loop says that data waits, which spares a live stream the hop through a thread."""

    def __init__(self, fd: int) -> None:
        super().__init__()
        self._fd, self._loop = fd, asyncio.get_running_loop()
        self._asked: tuple[Callable[[], int | None], asyncio.Future[int]] | None = None
        self._watching = self._has_ended = False
        # kqueue never reports the end of a named pipe, and refuses devices.
        self._can_watch = sys.platform == "linux" or stat.S_ISSOCK(os.fstat(fd).st_mode)
        enlarge_pipe(fd)

    def close(self) -> None:
        if self._watching:
            self._loop.remove_reader(self._fd)
        if self._can_watch:
            os.close(self._fd)
        else:
            self._worker.post(partial(os.close, self._fd))
        super().close()

    async def trickle(self, vacancy: Callable[[], memoryview | None], fill: Callable[[int], None]) -> None:
        def read() -> int | None:
            if (room := vacancy()) is None:
                return 0
            if not (count := os.readv(self._fd, [room[:_THREAD_BYTES]])):
                self._has_ended = True  # a terminal says so only once
                return 0
            self._count(count, has_ended=False)
            self._hasher.update(room[:count])
            fill(count)
            return count if count == _THREAD_BYTES else None

        if self._watch():
            await self._when_readable(read)

    async def _fetch(self, room: memoryview) -> int:
        if self._has_ended:
            count = 0
        elif self._watch():
            count = await self._when_readable(partial(os.readv, self._fd, [room]))
        else:
            count = await self._worker.call(partial(_read_when_ready, self._fd, room))
        if not count:
            await _yield_to_signals()
        return count

    def _watch(self) -> bool:
        if self._can_watch and not self._watching:
            try:
                self._loop.add_reader(self._fd, self._on_readable)
                self._watching = True
            except PermissionError:  # epoll takes no /dev/zero
                self._can_watch = False
        return self._can_watch

    def _when_readable(self, read: Callable[[], int | None]) -> asyncio.Future[int]:
        """`read` is called each time, until it returns a number."""
        self._asked = read, self._loop.create_future()
        return self._asked[1]

    def _on_readable(self) -> None:
        if self._asked is None or self._asked[1].done():
            self._watching = False
            self._loop.remove_reader(self._fd)
            return
        read, answer = self._asked
        try:
            if (count := read()) is not None and not answer.done():
                answer.set_result(count)
        except BlockingIOError:
            pass
        except Exception as error:
            answer.set_exception(error)


class UnopenedPipeSource(_OneRun):
    """A named pipe off Linux, where only an open that blocks can tell a writer yet to come from one that has gone."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._path, self._fd = os.path.abspath(path), -1

    def close(self) -> None:
        self._worker.post(self._close)
        super().close()

    async def _fetch(self, room: memoryview) -> int:
        if not (count := await self._worker.call(partial(self._read, room))):
            await _yield_to_signals()
        return count

    def _read(self, room: memoryview) -> int:
        if self._fd < 0:
            self._fd = os.open(self._path, os.O_RDONLY)
        return _read_when_ready(self._fd, room)

    def _close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)


async def _yield_to_signals() -> None:
    """Ctrl-C ends the pipe's writer too. Our own signal must act first, or a cut stream would verify."""
    for _ in range(_TURNS_FOR_A_SIGNAL):
        await asyncio.sleep(0.001)


def _read_when_ready(fd: int, room: memoryview) -> int:
    """Whoever shares the descriptor may have made it non-blocking."""
    while True:
        try:
            return os.readv(fd, [room])
        except BlockingIOError:
            select.select([fd], [], [])
