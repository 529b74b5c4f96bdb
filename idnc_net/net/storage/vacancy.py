"""Whether a finished copy could take a name. It is asked before any data flows, and again at the end."""

from __future__ import annotations

import os
import stat
import sys
from contextlib import suppress

from idnc_net.errors import IdncError
from idnc_net.text import printable

_DIFFERS = ", and differs from the sender's"


def check_vacant(path: str, overwrite: bool, may_be_same: bool = False, differs: bool = False) -> None:
    if reason := obstacle(path, overwrite, may_be_same, differs):
        raise IdncError(reason)


def fingerprint(about: os.stat_result) -> int:
    """It changes when a file is written or replaced. FAT and some shares have no lasting inode numbers to add."""
    return hash((stat.S_IFMT(about.st_mode), about.st_size, about.st_mtime_ns))


def changed_meanwhile(path: str) -> IdncError:
    return IdncError(f"another program changed {printable(path)} during the transfer: receive again")


def obstacle(path: str, overwrite: bool, may_be_same: bool = False, differs: bool = False) -> str | None:
    """Why no file can be renamed to this path, and what to do about it.

    A regular file is none while it `may_be_same` as the source, and the reason says if it is known that it `differs`.
    """
    shown, directory = printable(path), os.path.dirname(path)
    try:
        about = os.lstat(path)
    except OSError:  # if it is more than absent, making the partial copy will tell
        return None
    if stat.S_ISDIR(about.st_mode):
        return f"{shown} is a directory: move it, or give another --output"
    if may_be_same and stat.S_ISREG(about.st_mode):
        return None
    if not overwrite:
        return f"{shown} exists{_DIFFERS * differs}: give --overwrite to replace it"
    if _mount_of(path) != _mount_of(directory):
        return (
            f"{shown} is a mount point, which cannot be replaced: "
            "mount its directory instead, or write into it with `--output - > FILE`"
        )
    if is_shared(directory) and os.geteuid() not in (0, about.st_uid, os.stat(directory).st_uid):
        return (
            f"{shown} is another user's, in a directory where only they may replace it: give another --output"
        )
    return None


def is_shared(directory: str) -> bool:
    """As /tmp is: others may create files there, and each file stays its owner's."""
    return bool(os.stat(directory).st_mode & stat.S_ISVTX)


def _mount_of(path: str) -> str | None:
    """A file's device number does not show a bind mount within one file system, and misleads on overlayfs."""
    if sys.platform == "linux":
        with suppress(OSError):
            fd = os.open(path, os.O_PATH | os.O_NOFOLLOW)
            try:
                with open(f"/proc/self/fdinfo/{fd}", encoding="ascii") as facts:
                    return next((line for line in facts if line.startswith("mnt_id:")), None)
            finally:
                os.close(fd)
    return None
