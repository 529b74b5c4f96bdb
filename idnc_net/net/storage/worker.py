"""A thread for calls that may block without end, such as a write to a stalled pipe.

It is a daemon thread: one of asyncio's executors would keep the process from exiting.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs one at a time, in order."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        threading.Thread(target=self._work, name="idnc-io", daemon=True).start()

    def post(self, job: Callable[[], object]) -> None:
        """For a job that handles its own errors."""
        self._jobs.put(job)

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)

        self.post(run)
        return future

    async def call(self, job: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self.submit(job))

    def close(self) -> None:
        """The thread ends after the jobs already given."""
        self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            job()
