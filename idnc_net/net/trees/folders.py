"""Descriptors of a tree's directories: those of the output, and those in which new things wait until it is verified.

Every directory is opened from its parent's descriptor, by one name, and never through a link. So nothing in a
listing or in the output can lead out of the output.

What is new in a directory that exists waits in a hidden *stage* there, and a new directory is built whole in its
parent's stage. So a copy is made on the file system on which it will stay, and is given its name by a rename.
"""

from __future__ import annotations

import errno
import os
import shutil
import stat
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.errors import IdncError
from idnc_net.net.storage.attributes import set_mode
from idnc_net.net.storage.partial import lock
from idnc_net.protocol.blocks.listing import TOP, Entry, path_of, shown

_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_MOST_OPEN = 32
PRIVATE_MODE = 0o700


class Folders:
    def __init__(self, directory: str, stage_name: str) -> None:
        """It holds the lock on the output's own stage until it is closed."""
        self.entries: Sequence[Entry] = ()
        self.existing = {TOP}
        """The directories of the listing that the output has."""
        self.staged: set[int] = set()
        """Those of them that have a stage."""
        self.stage_name, self._directory = os.fsencode(stage_name), directory
        self._open: dict[tuple[int, bool], int] = {}
        self._loosened: dict[int, int] = {}
        self._top, self._top_stage = os.open(directory, os.O_RDONLY | os.O_DIRECTORY), -1

    def claim(self) -> None:
        self._top_stage = fd = self._open_stage(TOP)
        self.staged.discard(TOP)
        try:
            lock(fd, self._directory)
        except OSError as error:
            if error.errno != errno.EBADF:  # NFS locks only what is open for writing
                raise
        if not os.path.samestat(
            os.fstat(fd), os.stat(self.stage_name, dir_fd=self._top, follow_symlinks=False)
        ):
            raise IdncError(f"another receiver was writing into {self.shown(TOP)}: receive again")
        self.staged.add(TOP)

    def shown(self, index: int) -> str:
        return shown(os.path.join(os.fsencode(self._directory), path_of(self.entries, index)))

    def final(self, index: int) -> int:
        """A directory in the output. Like the next, it stays open through the next few calls."""
        return self._top if index == TOP else self._cached(index, False)

    def working(self, index: int) -> int:
        """Where the new things of this directory wait."""
        return self._top_stage if index == TOP else self._cached(index, True)

    def forget(self) -> None:
        """Directories have been moved."""
        while self._open:
            os.close(self._open.popitem()[1])

    def remove(self, index: int, name: bytes) -> None:
        """Something that waits in a stage."""
        fd = self.working(index)
        if stat.S_ISDIR(os.stat(name, dir_fd=fd, follow_symlinks=False).st_mode):
            _loosen_all(fd, name)
            shutil.rmtree(os.fsdecode(name), dir_fd=fd)
        else:
            os.unlink(name, dir_fd=fd)

    def remove_stages(self, keep_top: bool) -> None:
        """With all that they hold."""
        for index in sorted(self.staged - {TOP} if keep_top else self.staged, reverse=True):
            for name in os.listdir(self.working(index)):
                self.remove(index, os.fsencode(name))
            os.rmdir(self.stage_name, dir_fd=self.final(index))
            self.staged.discard(index)
            if index in self._loosened:
                os.fchmod(self.final(index), self._loosened.pop(index))

    def close(self) -> None:
        for index, mode in self._loosened.items():
            with suppress(OSError):
                os.fchmod(self.final(index), mode)
        for fd in [*self._open.values(), self._top_stage, self._top]:
            with suppress(OSError):
                os.close(fd)

    def _cached(self, index: int, is_working: bool) -> int:
        if (fd := self._open.pop((index, is_working), None)) is None:
            entry = self.entries[index]
            if is_working and index in self.existing:
                fd = self._open_stage(index)
            else:
                parent = self.working(entry.parent) if is_working else self.final(entry.parent)
                fd = os.open(entry.name, _FLAGS, dir_fd=parent)
            if len(self._open) >= _MOST_OPEN:
                os.close(self._open.pop(next(iter(self._open))))
        self._open[index, is_working] = fd
        return fd

    def _open_stage(self, index: int) -> int:
        parent, name = self.final(index), self.stage_name
        about = os.fstat(parent)
        if index != TOP and about.st_uid == os.geteuid() and not about.st_mode & stat.S_IWUSR:
            self._loosened[index] = stat.S_IMODE(about.st_mode)  # a read-only directory that is to be updated
            os.fchmod(parent, about.st_mode | stat.S_IWUSR)
        with suppress(FileExistsError):
            os.mkdir(name, PRIVATE_MODE, dir_fd=parent)
        planted = IdncError(
            f"{shown(name)} in {self.shown(index)} is a link, or not this user's own: remove it"
        )
        try:
            fd = os.open(name, _FLAGS, dir_fd=parent)
        except OSError as error:
            raise planted if error.errno in (errno.ELOOP, errno.ENOTDIR) else error from None
        own = os.fstat(fd)
        # Where anyone may create files, its owner could alter what is in it after that is verified.
        if about.st_mode & stat.S_ISVTX and own.st_uid != os.geteuid():
            os.close(fd)
            raise planted
        if own.st_mode & 0o777 != PRIVATE_MODE:
            set_mode(fd, PRIVATE_MODE)
        self.staged.add(index)
        return fd


def _loosen_all(parent: int, name: bytes) -> None:
    """A run that was killed as it finished may have left directories with their final modes."""
    with suppress(PermissionError):
        os.chmod(name, PRIVATE_MODE, dir_fd=parent)
    fd = os.open(name, _FLAGS, dir_fd=parent)
    try:
        with os.scandir(fd) as found:
            below = [child.name for child in found if child.is_dir(follow_symlinks=False)]
        for child in below:
            _loosen_all(fd, os.fsencode(child))
    finally:
        os.close(fd)
