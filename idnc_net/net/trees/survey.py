"""Compares a listing with what an output holds, and makes ready for it, before any data flows."""

from __future__ import annotations

import os
import stat
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from idnc_net.errors import IdncError
from idnc_net.net.storage.holes import allocated_bytes
from idnc_net.net.storage.vacancy import fingerprint
from idnc_net.net.trees.folders import PRIVATE_MODE, Folders
from idnc_net.protocol.blocks.listing import TOP, Kind, folded

ABSENT = -1


@contextmanager
def naming(folders: Folders, index: int) -> Iterator[None]:
    """An error of the system names the entry that it is about."""
    try:
        yield
    except OSError as error:
        raise named(error, folders, index) from None


def named(error: OSError, folders: Folders, index: int) -> OSError:
    return OSError(error.errno, error.strerror, folders.shown(index))


class Survey:
    def __init__(self, folders: Folders, overwrite: bool) -> None:
        self._folders, self._entries, self._overwrite = folders, folders.entries, overwrite
        count = len(self._entries)
        self.old: dict[int, int] = {}
        """The fingerprint of whatever has the name of a file or a link."""
        self.old_bytes, self.draft_bytes = array("q", [ABSENT]) * count, array("q", [ABSENT]) * count
        self.draft_allocated = array("q", [0]) * count
        self.is_changed = bytearray(count)
        """Something new is to take this entry's name."""
        self.devices = {TOP: os.fstat(folders.final(TOP)).st_dev}
        """The file system of each directory."""
        self.has_drafts = False
        self._look_at_output()
        self._look_at_stages()

    def prepare(self) -> None:
        """Directories and links are made now, so that a file system which cannot take them says so at once."""
        folders = self._folders
        for index, entry in enumerate(self._entries):
            if entry.kind is not Kind.FILE and self.is_changed[index] and self.draft_bytes[index] == ABSENT:
                with naming(folders, index):
                    try:
                        if entry.kind is Kind.LINK:
                            os.symlink(entry.target, entry.name, dir_fd=folders.working(entry.parent))
                        else:
                            os.mkdir(entry.name, PRIVATE_MODE, dir_fd=folders.working(entry.parent))
                    except FileExistsError:
                        raise self.collision(index) from None
        self._try_like_names()

    def will_change(self, index: int) -> None:
        if index in self.old and not self._overwrite:
            path = self._folders.shown(index)
            raise IdncError(f"{path} exists, and differs from the sender's: give --overwrite to replace it")
        self.is_changed[index] = True

    def collision(self, index: int) -> IdncError:
        return IdncError(
            f"this file system takes {self._folders.shown(index)} and another name of the tree for the same: "
            "receive onto one that tells upper case from lower, or rename one of them at the sender"
        )

    def _look_at_output(self) -> None:
        folders = self._folders
        for index, entry in enumerate(self._entries):
            about = None
            if entry.parent in folders.existing:
                with naming(folders, index), suppress(FileNotFoundError):
                    about = os.stat(entry.name, dir_fd=folders.final(entry.parent), follow_symlinks=False)
            if entry.kind is Kind.DIRECTORY:
                self.devices[index] = about.st_dev if about else self.devices[entry.parent]
            if about is None:
                self.is_changed[index] = True
            else:
                with naming(folders, index):
                    self._compare(index, about)

    def _compare(self, index: int, about: os.stat_result) -> None:
        folders, entry = self._folders, self._entries[index]
        if stat.S_ISDIR(about.st_mode) != (entry.kind is Kind.DIRECTORY):
            if stat.S_ISDIR(about.st_mode):
                what = "a directory, and the sender's is not"
            else:
                what = f"{'a link' if stat.S_ISLNK(about.st_mode) else 'a file'}, and the sender's is a directory"
            raise IdncError(f"{folders.shown(index)} is {what}: move it, or give another --output")
        if entry.kind is Kind.DIRECTORY:
            folders.existing.add(index)
            return
        self.old[index] = fingerprint(about)
        if entry.kind is Kind.FILE and stat.S_ISREG(about.st_mode):
            self.old_bytes[index] = about.st_size
        elif not (
            stat.S_ISLNK(about.st_mode)
            and os.readlink(entry.name, dir_fd=folders.final(entry.parent)) == entry.target
        ):
            self.will_change(index)

    def _look_at_stages(self) -> None:
        """Keep what an earlier run has left if this listing has a use for it, and remove the rest."""
        folders = self._folders
        to_do = [index for index in sorted(folders.existing) if self._has_stage(index)]
        indices: dict[tuple[int, bytes], int] = {}
        while to_do:
            parent = to_do.pop()
            with naming(folders, parent):
                for name in map(os.fsencode, os.listdir(folders.working(parent))):
                    indices = indices or {(e.parent, e.name): index for index, e in enumerate(self._entries)}
                    index = indices.get((parent, name))
                    if index is None or not self._adopt(index):
                        folders.remove(parent, name)
                    elif self._entries[index].kind is Kind.DIRECTORY:
                        to_do.append(index)

    def _has_stage(self, index: int) -> bool:
        folders = self._folders
        with naming(folders, index), suppress(FileNotFoundError):
            return bool(os.stat(folders.stage_name, dir_fd=folders.final(index), follow_symlinks=False))
        return False

    def _adopt(self, index: int) -> bool:
        entry = self._entries[index]
        fd = self._folders.working(entry.parent)
        about = os.stat(entry.name, dir_fd=fd, follow_symlinks=False)
        if entry.kind is Kind.DIRECTORY:
            is_of_use = stat.S_ISDIR(about.st_mode) and index not in self._folders.existing
        else:  # a second name is the final one, given just before a kill
            is_of_use = (
                stat.S_ISREG(about.st_mode) and about.st_nlink == 1 and 0 < about.st_size <= entry.size
            )
        if not is_of_use:
            return False
        needed = PRIVATE_MODE if entry.kind is Kind.DIRECTORY else 0o600
        if about.st_mode & needed != needed:
            os.chmod(entry.name, needed, dir_fd=fd)
        self.draft_bytes[index], self.draft_allocated[index] = about.st_size, allocated_bytes(about)
        self.has_drafts |= entry.kind is Kind.FILE
        return True

    def _try_like_names(self) -> None:
        """Only the file system can tell whether names that differ in case or in accents are one name to it."""
        folders = self._folders
        for group in self._like_names():
            parent, trial = self._entries[group[0]].parent, folders.stage_name
            with naming(folders, parent):
                os.mkdir(trial, PRIVATE_MODE, dir_fd=folders.working(parent))
                try:
                    for index in group:
                        os.mkdir(trial + b"/" + self._entries[index].name, dir_fd=folders.working(parent))
                except FileExistsError:
                    raise self.collision(index) from None
                finally:
                    folders.remove(parent, trial)

    def _like_names(self) -> Iterator[list[int]]:
        children: defaultdict[int, array[int]] = defaultdict(lambda: array("I"))
        for index, entry in enumerate(self._entries):
            children[entry.parent].append(index)
        for siblings in children.values():
            groups: defaultdict[str, list[int]] = defaultdict(list)
            for index in siblings:
                groups[folded(self._entries[index].name)].append(index)
            yield from (group for group in groups.values() if len(group) > 1)
