"""Makes bytes and names outlast a loss of power, and lets no error on the way pass unseen."""

from __future__ import annotations

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.ENOSYS)


def sync_file(fd: int) -> None:
    """Of a regular file or a disk. After an OSError, nothing tells which of its bytes are stored."""
    _sync(fd)
    # Some network file systems upload, or report an error, only at a close. Closing a duplicate keeps the lock.
    os.close(os.dup(fd))


def sync_entry(fd: int) -> None:
    """Of a directory, or of a file that is about to be closed."""
    try:
        _sync(fd)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # some shares cannot sync a directory
            raise


def sync_name(path: str) -> None:
    """The directories that lead to a file, since this run or one that was killed may have just made them."""
    own, *above = Path(path).parents
    try:
        _sync_directory(own)
    except PermissionError:  # a drop box, which cannot be opened
        os.sync()
    device = os.stat(own).st_dev
    for directory in above:
        if os.stat(directory).st_dev != device or not os.access(directory, os.R_OK | os.W_OK):
            return
        with suppress(PermissionError):  # a sandbox may forbid what the bits allow
            _sync_directory(directory)


def _sync_directory(directory: Path) -> None:
    fd = os.open(directory, os.O_RDONLY)
    try:
        sync_entry(fd)
    finally:
        os.close(fd)


def _sync(fd: int) -> None:
    os.fsync(fd)
    if sys.platform == "darwin":  # its fsync leaves the bytes in the drive's own cache
        import fcntl

        try:
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
