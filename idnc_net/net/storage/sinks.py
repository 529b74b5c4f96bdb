"""Where a receiver's bytes go. No sink ever blocks the event loop: a slow one just reports that it is full."""

from __future__ import annotations

import asyncio
import errno
import os
import select
import stat
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from idnc_net.errors import IdncError
from idnc_net.net.storage.capacity import check_room
from idnc_net.net.storage.disk import Disk
from idnc_net.net.storage.durability import sync_file
from idnc_net.net.storage.pipes import enlarge_pipe, reopen_nonblocking
from idnc_net.net.storage.worker import Worker
from idnc_net.protocol.blocks.assembler import Assembler, Stock
from idnc_net.protocol.blocks.records import Seal
from idnc_net.protocol.blocks.shelf import Shelf
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.messages import Announce
from idnc_net.text import printable

T = TypeVar("T")

QUEUE_BYTES = 4 << 20

_LIVE_QUEUE_BYTES = 1 << 16  # what waits here can no longer be skipped
_MOST_PARTS = 1024  # of one writev
_DRAIN_S = 1.0
_LOOK_UP_S = 0.05  # how often a waiting thread checks that it is still wanted
_ADVICE = {
    errno.ENOSPC: "free some space and receive again",
    errno.EDQUOT: "free some space and receive again",
    errno.EPIPE: "the program that read it has closed it, so see that program's messages",
    errno.EBUSY: "unmount it first",
    errno.EFBIG: "choose a file system that takes so large a file",
}


def refuse_tree(announce: Announce, output: str) -> None:
    if announce.blocks and announce.blocks.is_tree:
        raise IdncError(
            f"the sender offers a directory or several files, which cannot go into {output}: give a directory as "
            "--output, or have the sender pipe them through tar"
        )


def _is_kept(mode: int) -> bool:
    return stat.S_ISREG(mode) or stat.S_ISBLK(mode)


class Sink:
    identity = "-"
    """Stays the same when a receiver restarts with the same output."""
    path: str | None = None
    is_file = False
    """What it takes is kept, so that gaps in it could pass unnoticed."""
    wake: Callable[[], None]
    """Set by the daemon, and called when the sink has room again or has failed."""
    error: IdncError | None = None

    @property
    def is_full(self) -> bool:
        raise NotImplementedError

    @property
    def borrowed_bytes(self) -> int:
        """How many of the latest bytes written must stay as they are, because the sink has yet to take them."""
        return 0

    async def open(self, announce: Announce) -> Output | BlockOutput:
        refuse_tree(announce, "a stream")
        return Output(announce)

    def begin(self, plain_from: int | None) -> None:
        """This and the next are only for a sink that has returned a `BlockOutput`."""
        raise NotImplementedError

    async def take_stock(self, seal: Seal | None) -> Stock:
        raise NotImplementedError

    def write(self, chunk: memoryview) -> None:
        raise NotImplementedError

    def empty(self) -> None:
        """Forget what was written, where that can be done."""

    async def commit(self) -> None:
        """Return once all that was written has been taken for good."""

    async def close(self) -> None:
        """Most sinks hold nothing."""


class DescriptorSink(Sink):
    """Writes in a thread, or at once where a pipe has room."""

    def __init__(self, name: str) -> None:
        self._name, self._fd = name, -1
        self._shelf: Shelf | None = None
        self._assembler: Assembler | None = None
        """With this, what is written is a stream of records."""
        self._is_quick = False
        self._queued, self._most_bytes = 0, QUEUE_BYTES
        self._written = 0  # only the worker adds to this
        self._gathered: list[memoryview] = []
        """What this turn of the loop has written. Waking the worker for each would cost more than its write."""
        self._abandoned = False
        self._loop, self._worker = asyncio.get_running_loop(), Worker()

    @property
    def is_full(self) -> bool:
        return self._queued - self._written >= self._most_bytes

    @property
    def borrowed_bytes(self) -> int:
        return self._queued - self._written

    async def open(self, announce: Announce) -> Output | BlockOutput:
        try:
            output = await self._worker.call(partial(self._set_up, announce))
        except OSError as error:
            raise self._failure(error) from None
        return output

    def write(self, chunk: memoryview) -> None:
        if self._is_quick and self._queued == self._written:
            try:  # noqa: SIM105 (`suppress` would cost a live stream three calls a packet)
                chunk = chunk[os.write(self._fd, chunk) :]
            except OSError:
                pass  # the worker will wait, or meet the error again
        if chunk:
            self._queued += len(chunk)
            if not self._gathered:
                self._loop.call_soon(self._hand_over)
            self._gathered.append(chunk)

    def begin(self, plain_from: int | None) -> None:
        assert self._assembler
        self._attempt(partial(self._assembler.begin, plain_from))

    async def take_stock(self, seal: Seal | None) -> Stock:
        assert self._assembler
        return await self._call(partial(self._assembler.take_stock, seal))

    def empty(self) -> None:
        if self._shelf:
            self._attempt(self._shelf.discard)

    async def commit(self) -> None:
        await self._call(self._commit)

    async def close(self) -> None:
        self._hand_over()
        self._worker.post(self._close)
        try:
            # What was received is worth a moment, but a stalled reader is not waited for.
            with suppress(TimeoutError):
                async with asyncio.timeout(_DRAIN_S):
                    await self._worker.call(lambda: None)
        finally:
            self._abandoned = True
            self._worker.close()

    async def _call(self, job: Callable[[], T]) -> T:
        results: list[T] = []
        self._attempt(lambda: results.append(job()))
        await self._worker.call(lambda: None)
        if self.error:
            raise self.error
        if not results:  # the sink was closed meanwhile
            raise asyncio.CancelledError
        return results[0]

    def _set_up(self, announce: Announce) -> Output | BlockOutput:
        output = self._open(announce)
        if isinstance(output, BlockOutput):
            self._assembler = output.assembler
        elif self._fd >= 0:
            if announce.may_skip and not self.is_file:
                self._most_bytes = _LIVE_QUEUE_BYTES
            else:
                enlarge_pipe(self._fd)
            if (own := reopen_nonblocking(self._fd)) is not None:
                os.close(self._fd)
                self._fd, self._is_quick = own, True
        return output

    def _open(self, announce: Announce) -> Output | BlockOutput:
        raise NotImplementedError

    def _commit(self) -> None:
        mode = os.fstat(self._fd).st_mode
        if _is_kept(mode):  # a full or failing disk may show only now
            sync_file(self._fd)
        elif stat.S_ISCHR(mode):  # a tape or a flash chip takes its last bytes at the close
            fd, self._fd = self._fd, -1
            os.close(fd)

    def _close(self) -> None:
        with suppress(OSError):
            os.close(self._fd)

    def _attempt(self, job: Callable[[], object]) -> None:
        def guarded() -> None:
            try:
                if self.error is None and not self._abandoned:
                    job()
            except Exception as error:  # whatever it is, the thread must live to close the output
                known = self._failure(error) if isinstance(error, OSError) else error
                self.error = (
                    known if isinstance(known, IdncError) else IdncError(f"cannot store it: {error!r}")
                )
                self._wake_loop()

        self._hand_over()
        self._worker.post(guarded)

    def _hand_over(self) -> None:
        chunks, self._gathered = self._gathered, []
        if chunks:
            self._attempt(partial(self._take, chunks))

    def _take(self, chunks: list[memoryview]) -> None:
        if self._assembler is None:
            self._write_all(chunks)
            return
        for chunk in chunks:
            self._assembler.feed(chunk, lambda: self._abandoned)
            self._note_taken(len(chunk))
        if self._assembler.is_complete:
            self._wake_loop()

    def _note_taken(self, count: int) -> None:
        was_full = self.is_full
        self._written += count
        if was_full and not self.is_full:
            self._wake_loop()

    def _write_all(self, chunks: list[memoryview]) -> None:
        first = 0
        while first < len(chunks) and not self._abandoned:
            try:
                self._note_taken(count := os.writev(self._fd, chunks[first : first + _MOST_PARTS]))
                while first < len(chunks) and count >= len(chunks[first]):
                    count, first = count - len(chunks[first]), first + 1
                if count:
                    chunks[first] = chunks[first][count:]
            except BlockingIOError:
                room = select.poll()
                room.register(self._fd, select.POLLOUT)
                room.poll(_LOOK_UP_S * 1000)

    def _wake_loop(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.wake)

    def _failure(self, error: OSError) -> IdncError:
        advice = _ADVICE.get(error.errno or 0, "check the output")
        return IdncError(f"cannot write {printable(self._culprit(error))}: {error.strerror}; {advice}")

    def _culprit(self, error: OSError) -> str:
        return self._name


class StreamSink(DescriptorSink):
    """A descriptor of the caller's, such as standard output."""

    def __init__(self, fd: int) -> None:
        super().__init__("standard output" if fd == 1 else "the output")
        self._given_fd, self.is_file = fd, _is_kept(os.fstat(fd).st_mode)

    def _open(self, announce: Announce) -> Output:
        refuse_tree(announce, self._name)
        self._fd = os.dup(self._given_fd)
        check_room(self._fd, announce.length, self._name)
        return Output(announce)


class DeviceSink(DescriptorSink):
    """A device or a named pipe, written in place."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.identity = self.path = path
        self.is_file = _is_kept(os.stat(path).st_mode)

    def _open(self, announce: Announce) -> Output | BlockOutput:
        refuse_tree(announce, printable(self._name))
        mode = os.stat(self._name).st_mode
        if stat.S_ISFIFO(mode):
            self._await_reader()
            return Output(announce)
        is_disk = stat.S_ISBLK(mode)
        is_compared = is_disk and announce.blocks is not None and os.access(self._name, os.R_OK)
        # With O_EXCL, Linux refuses a mounted disk.
        flags = (os.O_RDWR if is_compared else os.O_WRONLY) | os.O_NOCTTY | (os.O_EXCL if is_disk else 0)
        self._fd = os.open(self._name, flags)
        check_room(self._fd, announce.length, self._name)
        return BlockOutput(announce, Disk(self._fd, announce.size or 0)) if is_compared else Output(announce)

    def _await_reader(self) -> None:
        """A blocking open would do the same, but could never be given up."""
        while self._fd < 0:
            try:
                self._fd = os.open(self._name, os.O_WRONLY | os.O_NONBLOCK)
            except OSError as error:
                if error.errno != errno.ENXIO or self._abandoned:
                    raise
                time.sleep(_LOOK_UP_S)
