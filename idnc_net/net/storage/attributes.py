"""A copy's permission bits, modification time and owner.

Invariant: from its creation on, a copy's bits let nobody read it whom its source's bits, or those of the file that
it replaces, keep out.
"""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Callable
from contextlib import suppress

from idnc_net.errors import IdncError
from idnc_net.protocol.wire.messages import PRIVATE, Attributes
from idnc_net.text import printable

_PERMISSIONS = 0o777  # never setuid, setgid or sticky
_OWNER_READS_AND_WRITES = 0o600
# From a file system that stores no such thing, or for an owner that this user may not give.
_NOT_POSSIBLE = (errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def attributes_of(source: os.stat_result) -> Attributes | None:
    """A disk's bits and time are those of its node under /dev, so its image is simply private."""
    if stat.S_ISREG(source.st_mode):
        return Attributes(source.st_mode & _PERMISSIONS, source.st_mtime_ns)
    return PRIVATE if stat.S_ISBLK(source.st_mode) else None


def first_mode(source: Attributes | None, old: os.stat_result | None) -> int:
    """For creating the partial copy. Narrowed only later, it could have been opened by then.

    Here and below, `old` is the regular file that has the copy's name.
    """
    return _OWNER_READS_AND_WRITES if source or old else 0o666


def protect(fd: int, source: Attributes | None, old: os.stat_result | None, final: str) -> None:
    """Leaves the partial copy to its owner alone, whatever mode an earlier run gave it, or else refuses it."""
    if source or old:
        set_mode(fd, _OWNER_READS_AND_WRITES)
    if source:
        check_private(os.fstat(fd).st_mode, source.mode, printable(final), "use `--output - > FILE`")


def check_private(mode: int, source_mode: int, name: str, way_round: str) -> None:
    if mode & ~source_mode & (stat.S_IRGRP | stat.S_IROTH):
        raise IdncError(
            f"{name} cannot be kept as private as its source (mode {mode & _PERMISSIONS:o}, not "
            f"{source_mode:o}): choose a file system with permissions, or {way_round}"
        )


def apply(fd: int, source: Attributes | None, old: os.stat_result | None, is_shared: bool) -> int | None:
    """After the last write. Returns a mode that is to be set once the file has its name, if there is one.

    Until then its owner must be able to open it again, to resume.
    """
    mode = source.mode if source else None
    if source and source.mtime_ns is not None:
        set_time(fd, source.mtime_ns)
    if old:
        # In a shared directory, anyone could plant a file in order to be given what replaces it.
        if not is_shared or old.st_uid == os.geteuid():
            _if_possible(lambda: os.fchown(fd, -1, old.st_gid))
            _if_possible(lambda: os.fchown(fd, old.st_uid, -1))
        mode = _narrowed(old.st_mode & _PERMISSIONS if mode is None else mode, old, os.fstat(fd).st_gid)
    if mode is None:
        return None
    set_mode(fd, mode | _OWNER_READS_AND_WRITES)
    return mode if ~mode & _OWNER_READS_AND_WRITES else None


def update(fd: int, source: Attributes | None, old: os.stat_result, overwrite: bool) -> None:
    """Of a file or directory that stays. A file with a second name is left alone, since that may be anywhere."""
    is_directory = stat.S_ISDIR(old.st_mode)
    if source is None or (old.st_nlink > 1 and not is_directory):
        return
    mode = _narrowed(source.mode, old, old.st_gid)
    if not overwrite:
        mode &= old.st_mode | ~(stat.S_IWGRP | stat.S_IWOTH)
    if (mode ^ old.st_mode) & _PERMISSIONS or mode & ~old.st_mode & stat.S_ISVTX:
        kept = old.st_mode & (stat.S_ISVTX | stat.S_ISGID) if is_directory else 0
        _if_possible(lambda: os.fchmod(fd, mode | kept))
    if source.mtime_ns not in (None, old.st_mtime_ns):
        set_time(fd, source.mtime_ns or 0)


def set_mode(fd: int, mode: int) -> None:
    _if_possible(lambda: os.fchmod(fd, mode & (_PERMISSIONS | stat.S_ISVTX)))


def set_time(fd: int, mtime_ns: int) -> None:
    with suppress(OverflowError):  # a 32-bit time_t
        _if_possible(lambda: os.utime(fd, ns=(time.time_ns(), mtime_ns)))


def _narrowed(mode: int, old: os.stat_result, group: int) -> int:
    """Whoever could not read the old file gets no access."""
    others_read = old.st_mode & stat.S_IROTH
    if not others_read:
        mode &= ~stat.S_IRWXO
    if not (old.st_mode & stat.S_IRGRP if group == old.st_gid else others_read):
        mode &= ~stat.S_IRWXG
    return mode


def _if_possible(change: Callable[[], None]) -> None:
    try:
        change()
    except OSError as error:
        if error.errno not in _NOT_POSSIBLE:
            raise
