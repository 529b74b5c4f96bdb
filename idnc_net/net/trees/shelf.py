"""A directory as the shelf for a tree.

Invariant: until `commit`, nothing in the output changes but its stages. When `commit` returns, the disk holds every
entry under its name.
"""

from __future__ import annotations

import errno
import os
import stat
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from idnc_net.errors import IdncError
from idnc_net.net.storage import attributes
from idnc_net.net.storage.capacity import check_free, check_largest_file
from idnc_net.net.storage.holes import clear_draft
from idnc_net.net.storage.readback import DiskReader, forget_cache, write_at
from idnc_net.net.storage.vacancy import changed_meanwhile
from idnc_net.net.trees.folders import Folders
from idnc_net.net.trees.placing import Placing
from idnc_net.net.trees.survey import ABSENT, Survey, named, naming
from idnc_net.net.trees.syncing import Syncer
from idnc_net.protocol.blocks.layout import Place
from idnc_net.protocol.blocks.listing import TOP, Entry, Kind
from idnc_net.protocol.blocks.shelf import Found, Shelf
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.messages import Attributes

_OPEN = os.O_NOFOLLOW | os.O_NONBLOCK


class TreeShelf(Shelf):
    def __init__(self, directory: str, stage_name: str, overwrite: bool) -> None:
        self._folders, self._overwrite = Folders(directory, stage_name), overwrite
        self._syncer, self._reader = Syncer(), DiskReader()
        self._survey: Survey
        self._open: dict[bool, tuple[int, int]] = {}
        """The one draft and the one old file that are open, each with its number."""
        self._is_worth_keeping = True
        """The stages hold some of a file, or may."""

    def claim(self) -> None:
        self._folders.claim()
        self._is_worth_keeping = bool(os.listdir(self._folders.working(TOP)))

    def arrange(self, entries: Sequence[Entry]) -> None:
        folders = self._folders
        folders.entries = self._entries = entries
        self._check_privacy()
        self._survey = survey = Survey(folders, self._overwrite)
        self._is_worth_keeping = survey.has_drafts
        for device, index in {
            survey.devices[index]: index for index in sorted(folders.existing, reverse=True)
        }.items():
            self._syncer.watch(device, folders.final(index))
        if survey.has_drafts:
            with suppress(OSError):  # an earlier run's error, whose blocks will be found to differ
                self._syncer.sync()
        survey.prepare()

    def found(self, file: int) -> Found:
        old_bytes = self._survey.old_bytes[file]
        return Found(max(0, self._survey.draft_bytes[file]), None if old_bytes == ABSENT else old_bytes)

    def read(self, place: Place, is_old: bool) -> Bytes:
        try:
            if is_old:
                return os.pread(self._fd(place.file, True), place.length, place.offset)
            return self._reader.read(self._fd(place.file, False, is_read=True), place.offset, place.length)
        except OSError:
            return b""

    def will_change(self, file: int) -> None:
        self._survey.will_change(file)

    def check_room(self) -> None:
        survey, needs = self._survey, dict[int, Counter[str]]()
        unit_bytes = {device: os.fstatvfs(fd).f_frsize or 1 for device, fd in self._syncer.devices.items()}
        largest = TOP
        for index, entry in enumerate(self._entries):
            if entry.kind is Kind.FILE and survey.is_changed[index]:
                device = survey.devices[entry.parent]
                need, unit = needs.setdefault(device, Counter()), unit_bytes[device]
                need["bytes"] += -(-max(0, entry.stored_bytes - survey.draft_allocated[index]) // unit) * unit
                need["files"] += survey.draft_bytes[index] == ABSENT
                largest = index if largest == TOP or entry.size > self._entries[largest].size else largest
        for device, need in needs.items():
            check_free(self._syncer.devices[device], need["bytes"], self._folders.shown(TOP), need["files"])
        if largest != TOP and survey.draft_bytes[largest] == ABSENT:
            with naming(self._folders, largest):
                check_largest_file(self._fd(largest, False), self._entries[largest].size)

    def write(self, file: int, offset: int, data: Bytes) -> None:
        survey, self._is_worth_keeping = self._survey, True
        try:
            write_at(self._fd(file, False), data, offset)
        except OSError as error:
            raise named(error, self._folders, file) from None
        survey.draft_bytes[file] = max(survey.draft_bytes[file], offset + len(data))
        survey.draft_allocated[file] += len(data)

    def clear(self, place: Place) -> None:
        if place.offset < (written_bytes := self._survey.draft_bytes[place.file]):
            with naming(self._folders, place.file):
                clear_draft(self._fd(place.file, False), place, written_bytes)

    def finish(self, file: int) -> None:
        survey, entry = self._survey, self._entries[file]
        try:
            fd = self._fd(file, False)
            if survey.draft_bytes[file] < entry.size:
                os.ftruncate(fd, entry.size)
            survey.draft_bytes[file], survey.draft_allocated[file] = entry.size, entry.size
            old, is_shared = self._replaced(file) if survey.old_bytes[file] != ABSENT else (None, False)
            if (
                mode := attributes.apply(fd, Attributes(entry.mode, entry.mtime_ns), old, is_shared)
            ) is not None:
                attributes.set_mode(fd, mode)
            self._syncer.wrote(fd)
            self._shut(False)
        except OSError as error:
            raise named(error, self._folders, file) from None

    def tampered(self, file: int) -> IdncError:
        return changed_meanwhile(self._folders.shown(file))

    def discard(self) -> None:
        self._is_worth_keeping = False

    def commit(self) -> None:
        self._shut(True)
        Placing(self._folders, self._survey, self._syncer, self._overwrite).run()

    def close(self) -> None:
        for is_old in (False, True):
            with suppress(OSError):
                self._shut(is_old)
        with suppress(OSError, IdncError):
            if not self._is_worth_keeping:
                self._folders.remove_stages(keep_top=False)
        self._syncer.close()
        self._folders.close()

    def _check_privacy(self) -> None:
        """A file system without permissions shows in the stage's own mode."""
        forced = os.fstat(self._folders.working(TOP)).st_mode
        for index, entry in enumerate(self._entries if forced & (stat.S_IRGRP | stat.S_IROTH) else ()):
            if entry.kind is not Kind.LINK:
                attributes.check_private(
                    forced, entry.mode, self._folders.shown(index), "pipe it through tar"
                )

    def _fd(self, file: int, is_old: bool, is_read: bool = False) -> int:
        if (known := self._open.get(is_old)) and known[0] == file:
            return known[1]
        self._shut(is_old)
        entry = self._entries[file]
        if is_old:
            fd = os.open(entry.name, os.O_RDONLY | _OPEN, dir_fd=self._folders.final(entry.parent))
        else:
            fd = self._open_draft(file, entry)
        self._open[is_old] = file, fd
        if is_read:
            forget_cache(fd)
        return fd

    def _open_draft(self, file: int, entry: Entry) -> int:
        survey, parent = self._survey, self._folders.working(entry.parent)
        flags = os.O_RDWR | _OPEN | (os.O_CREAT | os.O_EXCL if survey.draft_bytes[file] == ABSENT else 0)
        try:
            fd = os.open(entry.name, flags, 0o600, dir_fd=parent)
        except OSError as error:
            if error.errno == errno.EEXIST:
                raise survey.collision(file) from None
            if error.errno != errno.EACCES or flags & os.O_CREAT:
                raise
            os.chmod(entry.name, 0o600, dir_fd=parent)  # it was finished, and has its source's mode
            fd = os.open(entry.name, flags, dir_fd=parent)
        survey.draft_bytes[file] = max(0, survey.draft_bytes[file])
        return fd

    def _shut(self, is_old: bool) -> None:
        if known := self._open.pop(is_old, None):
            os.close(known[1])

    def _replaced(self, file: int) -> tuple[os.stat_result, bool]:
        entry = self._entries[file]
        parent = self._folders.final(entry.parent)
        about = os.stat(entry.name, dir_fd=parent, follow_symlinks=False)
        return about, bool(os.fstat(parent).st_mode & stat.S_ISVTX)
