"""How much an output can take, so that a transfer which cannot fit fails before any data flows."""

from __future__ import annotations

import errno
import os
import stat
import sys

from idnc_net.errors import IdncError
from idnc_net.text import printable

_DKIOCGETBLOCKSIZE, _DKIOCGETBLOCKCOUNT = 0x40046418, 0x40086419  # from macOS's <sys/disk.h>
_STAT_BLOCK_BYTES = 512


def device_bytes(fd: int) -> int:
    """The size of a block device. Its position stays as it is."""
    if sys.platform == "darwin":  # where a seek to the end gives 0
        import fcntl

        block_bytes = int.from_bytes(fcntl.ioctl(fd, _DKIOCGETBLOCKSIZE, bytes(4)), sys.byteorder)
        return block_bytes * int.from_bytes(fcntl.ioctl(fd, _DKIOCGETBLOCKCOUNT, bytes(8)), sys.byteorder)
    return _probe(fd, 0, os.SEEK_END)


def check_room(fd: int, length: int | None, name: str) -> None:
    """Raises if so many bytes cannot be written from the descriptor's position on."""
    if not length:
        return
    about = os.fstat(fd)
    if stat.S_ISBLK(about.st_mode):
        if (room := device_bytes(fd) - os.lseek(fd, 0, os.SEEK_CUR)) < length:
            sizes = f"holds {room:,} bytes and the transfer has {length:,}"
            raise IdncError(f"{printable(name)} {sizes}: use a larger device")
    elif stat.S_ISREG(about.st_mode):
        check_largest_file(fd, length)
        check_free(fd, length - max(about.st_size, about.st_blocks * _STAT_BLOCK_BYTES), name)


def check_file_room(fd: int, length: int, stored_bytes: int, name: str) -> None:
    """For a file of this length, of which so many bytes are no holes."""
    check_largest_file(fd, length)
    check_free(fd, stored_bytes - os.fstat(fd).st_blocks * _STAT_BLOCK_BYTES, name)


def check_free(fd: int, needed_bytes: int, name: str, needed_files: int = 0) -> None:
    """On the file system that this descriptor is on, if that says what it has."""
    try:
        space = os.fstatvfs(fd)
    except OSError:
        return
    is_root = not os.geteuid()  # who may use the reserve
    free_bytes = (space.f_bfree if is_root else space.f_bavail) * space.f_frsize
    for total, needed, free, unit in (
        (space.f_blocks, needed_bytes, free_bytes, "bytes"),
        (space.f_files, needed_files, space.f_ffree if is_root else space.f_favail, "inodes"),
    ):
        if total and free < needed:
            raise IdncError(
                f"cannot write {printable(name)}: {os.strerror(errno.ENOSPC)}; free some space and receive again "
                f"({needed:,} {unit} are needed and {free:,} are free)"
            )


def check_largest_file(fd: int, length: int) -> None:
    """Linux refuses a seek past the largest file that the file system takes, such as FAT's 4 GiB."""
    try:
        _probe(fd, length, os.SEEK_SET)
    except (OSError, OverflowError) as error:
        if isinstance(error, OverflowError) or error.errno == errno.EINVAL:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG)) from None


def _probe(fd: int, offset: int, whence: int) -> int:
    """Where such a seek would lead."""
    position = os.lseek(fd, 0, os.SEEK_CUR)
    reached = os.lseek(fd, offset, whence)
    os.lseek(fd, position, os.SEEK_SET)
    return reached
