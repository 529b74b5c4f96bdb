"""A transfer as an async iterator of its bytes."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Self

from idnc_net.net.storage.sinks import QUEUE_BYTES, Sink
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.results import ReceiveResult
from idnc_net.protocol.wire.messages import Announce

_MOST_CHUNKS, _MOST_LIVE_CHUNKS = 1 << 14, 16  # what waits here can no longer be skipped


class _QueueSink(Sink):
    def __init__(self) -> None:
        self.chunks: deque[bytes] = deque()
        self.changed, self._emptied = asyncio.Event(), asyncio.Event()
        self._bytes, self._most_chunks = 0, _MOST_CHUNKS

    @property
    def is_full(self) -> bool:
        return self._bytes >= QUEUE_BYTES or len(self.chunks) >= self._most_chunks

    async def open(self, announce: Announce) -> Output | BlockOutput:
        self._most_chunks = _MOST_LIVE_CHUNKS if announce.may_skip else _MOST_CHUNKS
        return await super().open(announce)

    def write(self, chunk: memoryview) -> None:
        self.chunks.append(bytes(chunk))
        self._bytes += len(chunk)
        self.changed.set()

    def take(self) -> bytes:
        chunk, was_full = self.chunks.popleft(), self.is_full
        self._bytes -= len(chunk)
        if was_full:
            self.wake()
        if not self.chunks:
            self._emptied.set()
        return chunk

    async def commit(self) -> None:
        while self.chunks:
            self._emptied.clear()
            await self._emptied.wait()


class Incoming:
    """The bytes of one transfer, in order and as early as they can be had. Each message is one item.

    The iteration ends only when length and hash are verified, and raises TransferError otherwise. A slow
    consumer holds the sender back. Use it in `async with` if you may leave early: that tells the sender.
    """

    def __init__(self, receive: Callable[[Sink], Coroutine[None, None, ReceiveResult]]) -> None:
        self.result: ReceiveResult | None = None
        """Set when the iteration has ended."""
        self._receive, self._sink = receive, _QueueSink()
        self._task: asyncio.Task[ReceiveResult] | None = None
        self._is_managed = False

    async def __aenter__(self) -> Self:
        self._is_managed = True
        self._start()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.aclose()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        task = self._start()
        while not self._sink.chunks:
            if task.done():
                if not task.cancelled():
                    self.result = task.result()
                raise (
                    StopAsyncIteration
                    if self.result
                    else asyncio.InvalidStateError("the transfer was closed")
                )
            self._sink.changed.clear()
            try:
                await self._sink.changed.wait()
            except asyncio.CancelledError:
                if not self._is_managed:
                    await self.aclose()
                raise
        return self._sink.take()

    async def aclose(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    def _start(self) -> asyncio.Task[ReceiveResult]:
        if self._task is None:
            self._task = asyncio.create_task(self._receive(self._sink))
            self._task.add_done_callback(lambda _: self._sink.changed.set())
        return self._task
