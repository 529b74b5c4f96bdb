"""The last step of a verified tree: what has waited in the stages takes its names."""

from __future__ import annotations

import os
import stat
import time
from contextlib import suppress

from idnc_net.net.storage import attributes
from idnc_net.net.storage.vacancy import changed_meanwhile, fingerprint
from idnc_net.net.trees.folders import PRIVATE_MODE, Folders
from idnc_net.net.trees.survey import Survey, naming
from idnc_net.net.trees.syncing import Syncer
from idnc_net.protocol.blocks.listing import TOP, Entry, Kind
from idnc_net.protocol.wire.messages import Attributes


class Placing:
    def __init__(self, folders: Folders, survey: Survey, syncer: Syncer, overwrite: bool) -> None:
        self._folders, self._survey, self._syncer, self._overwrite = folders, survey, syncer, overwrite

    def run(self) -> None:
        """A kill at any point leaves each name with the old thing or the new one, and a rerun finishes the work."""
        folders, is_changed = self._folders, self._survey.is_changed
        entries = list(enumerate(folders.entries))
        moved = [(index, e) for index, e in entries if is_changed[index] and e.parent in folders.existing]
        for index, entry in reversed(entries):
            if is_changed[index] and entry.kind is not Kind.FILE:
                with naming(folders, index):
                    self._finish_new(index, entry)
        self._syncer.sync()
        for index, entry in moved:
            with naming(folders, index):
                self._move(index, entry)
        folders.forget()
        for index, entry in entries:
            if not is_changed[index] and entry.kind is not Kind.DIRECTORY:
                with naming(folders, index):
                    self._keep(index, entry)
        folders.remove_stages(keep_top=True)
        for index, entry in reversed(entries):
            if entry.kind is Kind.DIRECTORY and entry.parent in folders.existing:
                with naming(folders, index):
                    self._finish_directory(index, entry)
        folders.remove_stages(keep_top=False)
        self._syncer.wrote(folders.final(TOP))
        self._syncer.sync()

    def _finish_new(self, index: int, entry: Entry) -> None:
        if entry.kind is Kind.LINK:
            self._set_link_time(entry, self._folders.working(entry.parent))
            return
        fd = self._folders.working(index)
        # Moving a directory takes the right to write it.
        attributes.set_mode(fd, entry.mode | (PRIVATE_MODE if entry.parent in self._folders.existing else 0))
        attributes.set_time(fd, entry.mtime_ns)
        self._syncer.wrote(fd)

    def _move(self, index: int, entry: Entry) -> None:
        stage, final = self._folders.working(entry.parent), self._folders.final(entry.parent)
        self._check_old(index, entry, final)
        if index not in self._survey.old and entry.kind is Kind.FILE:
            try:  # unlike a rename, this fails if the name has just been taken
                os.link(entry.name, entry.name, src_dir_fd=stage, dst_dir_fd=final, follow_symlinks=False)
            except OSError:
                self._check_old(index, entry, final)  # if it has not, the file system has no links
            else:
                os.unlink(entry.name, dir_fd=stage)
                return
        os.replace(entry.name, entry.name, src_dir_fd=stage, dst_dir_fd=final)

    def _keep(self, index: int, entry: Entry) -> None:
        final = self._folders.final(entry.parent)
        about = self._check_old(index, entry, final)
        assert about
        is_alike = stat.S_IMODE(about.st_mode) & 0o777 == entry.mode and about.st_mtime_ns == entry.mtime_ns
        if entry.kind is Kind.LINK:
            if about.st_mtime_ns != entry.mtime_ns and about.st_nlink == 1:
                self._set_link_time(entry, final)
        elif not (is_alike and self._syncer.is_wholesale):
            fd = os.open(entry.name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=final)
            try:
                attributes.update(fd, Attributes(entry.mode, entry.mtime_ns), os.fstat(fd), self._overwrite)
                self._syncer.wrote(fd)
            finally:
                os.close(fd)

    def _finish_directory(self, index: int, entry: Entry) -> None:
        fd = self._folders.final(index)
        if index in self._folders.existing:
            attributes.update(fd, Attributes(entry.mode, entry.mtime_ns), os.fstat(fd), self._overwrite)
        else:
            attributes.set_mode(fd, entry.mode)
            attributes.set_time(fd, entry.mtime_ns)
        self._syncer.wrote(fd)

    def _check_old(self, index: int, entry: Entry, final: int) -> os.stat_result | None:
        """The name still has what the survey found there, or nothing."""
        try:
            about = os.stat(entry.name, dir_fd=final, follow_symlinks=False)
        except FileNotFoundError:
            about = None
        if (fingerprint(about) if about else None) != self._survey.old.get(index):
            raise changed_meanwhile(self._folders.shown(index))
        return about

    @staticmethod
    def _set_link_time(entry: Entry, parent: int) -> None:
        with suppress(PermissionError, NotImplementedError, OverflowError):
            os.utime(entry.name, ns=(time.time_ns(), entry.mtime_ns), dir_fd=parent, follow_symlinks=False)
