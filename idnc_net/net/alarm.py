"""One timer that can be set again and again, cheaply and exactly.

asyncio rounds every wait up to a whole millisecond on Linux, which is too coarse to pace packets for a small buffer.
A timer descriptor is not rounded, and costs less to set. Where there is none, the loop's own timers serve: kqueue does
not round them.
"""

from __future__ import annotations

import asyncio
import os
import sys
import time
from collections.abc import Callable
from struct import Struct

_CLOCK_MONOTONIC, _ABSOLUTE = 1, 1
_SETTING = Struct(
    "llll"
)  # struct itimerspec: the interval and then the time, each in seconds and nanoseconds


class Alarm:
    """Its times are those of `time.monotonic`."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring, self._loop = ring, asyncio.get_running_loop()
        self.due: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._fd: int | None = None
        """Opened when it is first set, and -1 if that failed."""

    def set(self, due: float) -> None:
        self.due = due
        if self._fd is None:
            self._fd = self._open()
        if self._timer:
            self._timer.cancel()
        due = max(0.0, due)
        setting = _SETTING.pack(0, 0, int(due), int(due % 1 * 999_999_999) + 1)
        if self._fd < 0 or self._settime(self._fd, _ABSOLUTE, setting, None):
            self._timer = self._loop.call_later(due - time.monotonic(), self._on_time)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._fd is not None and self._fd >= 0:
            self._loop.remove_reader(self._fd)
            os.close(self._fd)
        self._fd = -1

    def _open(self) -> int:
        if sys.platform != "linux":
            return -1
        try:
            import ctypes  # the os module has these calls only from Python 3.13 on

            libc = ctypes.CDLL(None)
            self._settime = libc.timerfd_settime
            fd: int = libc.timerfd_create(_CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        except (ImportError, OSError, AttributeError):
            return -1
        if fd >= 0:
            self._loop.add_reader(fd, self._on_readable, fd)
        return fd

    def _on_readable(self, fd: int) -> None:
        try:
            os.read(fd, 8)
        except BlockingIOError:  # it has been set again since the loop saw it expire
            return
        self._on_time()

    def _on_time(self) -> None:
        self.due = self._timer = None
        self._ring()
