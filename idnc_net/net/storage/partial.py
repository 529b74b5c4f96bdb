"""The hidden file in which a copy grows. Its name says whether it may have gaps."""

from __future__ import annotations

import errno
import os
import stat
from contextlib import ExitStack, suppress

from idnc_net.errors import IdncError
from idnc_net.net.storage.names import GAPPED_SUFFIX, partial_path
from idnc_net.net.storage.vacancy import check_vacant, is_shared
from idnc_net.text import printable

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)  # as on NFS without lockd


def lock(fd: int, output: str) -> bool:
    """Returns False where the file system has no locks."""
    import fcntl

    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise IdncError(
            f"another receiver is writing {printable(output)}: give each its own --output"
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


class PartialFile:
    def __init__(self, final: str, mode: int) -> None:
        """Opens the partial copy of `final`, or creates it with this mode. The caller closes `fd`."""
        self._final, self._path = final, partial_path(final)
        self._open(mode)
        if os.path.lexists(gapped := partial_path(final, GAPPED_SUFFIX)):
            self._change_to(gapped, mode)
        if self._is_under(final) and self._is_under(self._path):
            # A receiver ended between giving it its name and removing this one.
            try:
                os.unlink(self._path)
            finally:
                os.close(self.fd)
            self._open(mode)
        about = os.fstat(self.fd)
        if (
            not stat.S_ISREG(about.st_mode)
            or about.st_nlink != 1
            # Between the open and the lock, another receiver may have given this very file its final name.
            or not self._is_under(self._path)
            # Where anyone may create files, its owner could alter it after it is verified.
            or (is_shared(os.path.dirname(final)) and about.st_uid != os.geteuid())
        ):
            os.close(self.fd)
            raise self._planted()

    def allow_gaps(self) -> None:
        if not self._path.endswith(GAPPED_SUFFIX):
            if not self._is_under(self._path):
                raise self.changed()
            os.replace(self._path, gapped := partial_path(self._final, GAPPED_SUFFIX))
            self._path = gapped

    def give_name(self, overwrite: bool) -> None:
        if not self._is_under(self._path):  # it was deleted, and what stands there now is another's
            raise self.changed()
        check_vacant(self._final, overwrite)
        if not overwrite:
            try:
                os.link(
                    self._path, self._final
                )  # unlike a rename, this fails if the name has just been taken
            except OSError:
                check_vacant(self._final, overwrite)  # if it has not, the file system has no links
            else:
                os.unlink(self._path)
                return
        os.replace(self._path, self._final)

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            if not os.fstat(self.fd).st_size and self._is_under(self._path):
                os.unlink(self._path)

    def changed(self) -> IdncError:
        return IdncError(f"another program changed {printable(self._path)}: receive it again")

    def _change_to(self, path: str, mode: int) -> None:
        """The lock on the first name, which every receiver takes, is held until this one is locked too."""
        first = self.fd
        try:
            if self._is_under(self._path):
                os.unlink(self._path)
            self._path = path
            self._open(mode)
        finally:
            os.close(first)

    def _open(self, mode: int) -> None:
        try:
            self.fd = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, mode)
        except OSError as error:
            raise self._planted() if error.errno == errno.ELOOP else error from None
        with ExitStack() as on_failure:
            on_failure.callback(os.close, self.fd)
            self.is_locked = lock(self.fd, self._final)
            on_failure.pop_all()

    def _is_under(self, path: str) -> bool:
        try:
            return os.path.samestat(os.fstat(self.fd), os.lstat(path))
        except OSError:
            return False

    def _planted(self) -> IdncError:
        return IdncError(f"{printable(self._path)} is a link, or not this user's own file: remove it")
