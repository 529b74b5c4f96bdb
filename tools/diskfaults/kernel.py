"""The system calls of one run of a receiver: they keep a `Disk` up to date, and fail as a `Plan` says."""

from __future__ import annotations

import errno
import fcntl
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from os import close, fstat  # the real ones, whatever is replaced below
from pathlib import Path
from random import Random
from typing import Any

from tools.diskfaults.disk import Disk, File

FALLIBLE = ["open", "preadv", "write", "writev", "pwrite", "ftruncate", "fsync", "close"]
FALLIBLE += ["link", "unlink", "replace", "mkdir", "fchmod", "fchown", "utime"]


@dataclass(frozen=True)
class FileSystem:
    direct_reads: str = "honoured"
    """Or "refused", or "cached": accepted, and served from the cache."""
    heeds_eviction: bool = True
    stores_at_close: bool = False
    """Its fsync does nothing, as in a FUSE driver that lacks one."""
    has_links: bool = True
    has_locks: bool = True
    is_device: bool = False
    """Its files pass for block devices."""


@dataclass(frozen=True)
class Plan:
    failing: dict[str, float] = field(default_factory=dict)
    """The chance that each of these calls fails."""
    page_loss: float = 0.0
    """The chance that the write-back of a page fails, as on a thin disk whose pool is full."""
    capacity_bytes: int | None = None
    killed_at: int | None = None
    """The call before which the process dies."""


class Kernel:
    def __init__(self, disk: Disk, system: FileSystem, plan: Plan, random: Random) -> None:
        self.is_killed = False
        self.modes_written: set[int] = set()
        """The modes that files had when bytes went into them."""
        self._disk, self._system, self._plan, self._random = disk, system, plan, random
        self._open: dict[int, File | Path] = {}
        """What each descriptor below the disk's root refers to. A path is a directory's."""
        self._direct: set[int] = set()
        self._calls = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Calls on anything but the disk pass through, so the event loop is not disturbed."""
        names = [(os, name) for name in (*FALLIBLE, "dup", "posix_fadvise", "fstat", "stat")]
        reals = [
            (module, name, getattr(module, name))
            for module, name in (*names, (fcntl, "fcntl"), (fcntl, "flock"))
        ]
        for module, name, real in reals:
            setattr(module, name, partial(self._call, name, real))
        try:
            yield
        finally:
            for module, name, real in reals:
                setattr(module, name, real)
            while self._open:
                close(self._open.popitem()[0])

    def _call(self, name: str, real: Callable[..., Any], target: Any, *rest: Any, **keywords: Any) -> Any:
        call = partial(real, target, *rest, **keywords)
        if not (
            target in self._open if isinstance(target, int) else Path(target).is_relative_to(self._disk.root)
        ):
            if name == "fsync":  # a directory above the disk
                return None
            return call()
        if name in FALLIBLE:
            self._pass_time()
            if name not in ("fsync", "close") and self._strikes(name):
                raise _error(errno.EIO)
        model = getattr(self, f"_on_{name}", None)
        return model(call, target, *rest) if model else call()

    def _pass_time(self) -> None:
        self._calls += 1
        self.is_killed |= self._calls == self._plan.killed_at
        if self.is_killed:  # nothing that it tries from now on has any effect
            raise _error(errno.ESRCH)
        for file in self._disk.files.values():
            if self._chance(0.2):
                file.write_back(partial(self._chance, 0.7), self._loses_page)
            if self._chance(0.02):
                file.evict()

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def _strikes(self, name: str) -> bool:
        return self._chance(self._plan.failing.get(name, 0.0))

    def _loses_page(self) -> bool:
        return self._chance(self._plan.page_loss)

    def _file(self, fd: int) -> File:
        file = self._open[fd]
        assert isinstance(file, File)
        return file

    def _store(self, fd: int, name: str) -> None:
        fails = (lambda: True) if (strikes := self._strikes(name)) else self._loses_page
        if not self._file(fd).sync(fails) or strikes:
            raise _error(errno.EIO)

    def _on_open(self, call: Callable[[], int], path: str, flags: int, *_: int) -> int:
        fd = call()
        if flags & os.O_PATH:
            return fd
        self._open[fd] = Path(path) if stat.S_ISDIR(fstat(fd).st_mode) else self._disk.file(Path(path))
        if flags & os.O_TRUNC:
            self._file(fd).truncated(0)
        return fd

    def _on_dup(self, call: Callable[[], int], fd: int) -> int:
        self._open[twin := call()] = self._open[fd]
        return twin

    def _on_close(self, call: Callable[[], None], fd: int) -> None:
        try:
            if self._system.stores_at_close and isinstance(self._open[fd], File):
                self._store(fd, "close")
            elif self._strikes("close"):
                raise _error(errno.EIO)
        finally:
            del self._open[fd]
            call()

    def _on_fsync(self, _: object, fd: int) -> None:
        if isinstance(directory := self._open[fd], Path):
            if self._strikes("fsync"):
                raise _error(errno.EIO)
            self._disk.sync_directory(directory)
        elif not self._system.stores_at_close:
            self._store(fd, "fsync")

    def _on_writev(self, call: partial[int], fd: int, parts: list[memoryview]) -> int:
        data = memoryview(b"".join(parts))
        return self._put(fd, data, os.lseek(fd, 0, os.SEEK_CUR), lambda part: call.func(fd, [part]))

    def _on_write(self, call: partial[int], fd: int, data: memoryview) -> int:
        return self._put(fd, data, os.lseek(fd, 0, os.SEEK_CUR), partial(call.func, fd))

    def _on_pwrite(self, call: partial[int], fd: int, data: memoryview, offset: int) -> int:
        return self._put(fd, data, offset, lambda part: call.func(fd, part, offset))

    def _put(self, fd: int, data: memoryview, offset: int, write: Callable[[memoryview], int]) -> int:
        about, count = fstat(fd), self._random.randint(1, len(data)) if self._chance(0.1) else len(data)
        if self._plan.capacity_bytes is not None and not self._system.is_device:
            free = max(0, self._plan.capacity_bytes - self._disk.used_bytes)
            if (count := min(count, about.st_size + free - offset)) <= 0:
                raise _error(errno.ENOSPC)
        self.modes_written.add(stat.S_IMODE(about.st_mode))
        self._file(fd).wrote(offset, count := write(data[:count]))
        return count

    def _on_ftruncate(self, call: Callable[[], None], fd: int, size: int) -> None:
        call()
        self._file(fd).truncated(size)

    def _on_preadv(self, call: Callable[[], int], fd: int, buffers: list[memoryview], offset: int) -> int:
        if fd not in self._direct or self._system.direct_reads == "cached":
            return call()
        (file := self._file(fd)).write_back(lambda: True, self._loses_page)
        data = file.stored[offset : offset + len(buffers[0])]
        buffers[0][: len(data)] = data
        return len(data)

    def _on_posix_fadvise(self, _: object, fd: int, offset: int, length: int, advice: int) -> None:
        if advice == os.POSIX_FADV_DONTNEED and self._system.heeds_eviction:
            self._file(fd).evict()

    def _on_fcntl(self, call: Callable[[], int], fd: int, command: int, flags: int = 0) -> int:
        if command != fcntl.F_SETFL:
            return call()
        if flags & os.O_DIRECT and self._system.direct_reads == "refused":
            raise _error(errno.EINVAL)
        (self._direct.add if flags & os.O_DIRECT else self._direct.discard)(fd)
        return 0

    def _on_flock(self, call: Callable[[], None], *_: int) -> None:
        if not self._system.has_locks:
            raise _error(errno.ENOLCK)
        call()

    def _on_link(self, call: Callable[[], None], *_: str) -> None:
        if not self._system.has_links:
            raise _error(errno.EPERM)
        call()

    def _on_stat(self, call: Callable[[], os.stat_result], *_: object) -> os.stat_result:
        about = call()
        if self._system.is_device and stat.S_ISREG(about.st_mode):
            return os.stat_result((stat.S_IFBLK | stat.S_IMODE(about.st_mode), *about[1:]))
        return about

    _on_fstat = _on_stat


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
