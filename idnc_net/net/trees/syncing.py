"""Makes a whole tree outlast a loss of power. A sync for each of many small files would take minutes."""

from __future__ import annotations

import ctypes
import os
import re
import sys
from contextlib import suppress

from idnc_net.net.storage.durability import sync_entry

_REPORTS_ERRORS_FROM = (5, 8)  # before that, Linux's syncfs kept a failed write-back to itself
_FUSE = 0x65735546  # its driver is never told of a syncfs
_STATFS_BYTES = 256


class Syncer:
    def __init__(self) -> None:
        self.devices: dict[int, int] = {}
        """A directory on each file system. It is opened before any write, so that it is told of every error."""
        self.is_wholesale = sys.platform == "linux" and _kernel_version() >= _REPORTS_ERRORS_FROM
        """One call syncs a file system. Otherwise each file is synced as it is finished."""
        self._libc = ctypes.CDLL(None, use_errno=True)

    def watch(self, device: int, directory: int) -> None:
        self.devices[device] = fd = os.open(".", os.O_RDONLY, dir_fd=directory)
        if self.is_wholesale:
            about = ctypes.create_string_buffer(_STATFS_BYTES)
            is_known = self._libc.fstatfs(fd, about) == 0
            self.is_wholesale = is_known and ctypes.c_uint.from_buffer(about).value != _FUSE

    def wrote(self, fd: int) -> None:
        """A file or directory is in its final state."""
        if not self.is_wholesale:
            sync_entry(fd)

    def sync(self) -> None:
        for fd in self.devices.values() if self.is_wholesale else ():
            if self._libc.syncfs(fd):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def close(self) -> None:
        while self.devices:
            with suppress(OSError):
                os.close(self.devices.popitem()[1])


def _kernel_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
