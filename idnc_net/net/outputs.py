"""The sink for a path: a device, or else a file or a directory that gets a copy only once it is verified."""

from __future__ import annotations

import os
import stat

from idnc_net.errors import UsageError
from idnc_net.net.storage.copy import Copy
from idnc_net.net.storage.durability import sync_name
from idnc_net.net.storage.names import safe_filename, stage_name
from idnc_net.net.storage.readback import stored_chunks
from idnc_net.net.storage.sinks import DescriptorSink, DeviceSink, Sink, refuse_tree
from idnc_net.net.storage.vacancy import obstacle
from idnc_net.net.trees.shelf import TreeShelf
from idnc_net.protocol.blocks.layout import Place
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.messages import Announce
from idnc_net.text import printable


def path_sink(given: str, overwrite: bool) -> Sink:
    """The sink for a path that the user gave. What is sure to fail is refused now."""
    shown = printable(given)
    if not given:
        raise UsageError("--output is empty: give a file, a directory or -")
    try:
        if given.endswith(os.sep) and not os.path.lexists(given.rstrip(os.sep)):
            os.makedirs(given, exist_ok=True)
        mode = os.stat(given).st_mode
    except FileNotFoundError:
        mode = None
    except (OSError, ValueError) as error:
        raise UsageError(
            f"--output: cannot use '{shown}': {getattr(error, 'strerror', error)}; check the path"
        ) from None
    if mode is not None and not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        if not os.access(given, os.W_OK):
            raise UsageError(f"--output: '{shown}' is not writable; check its permissions")
        return DeviceSink(given)
    path, is_directory = os.path.realpath(given), mode is not None and stat.S_ISDIR(mode)
    directory, name = (path, None) if is_directory else os.path.split(path)
    if not os.path.isdir(directory) or not os.access(directory, os.W_OK | os.X_OK):
        raise UsageError(
            f"--output: '{printable(directory)}' is not a writable directory; create it or choose another"
        )
    # A mistyped disk would become a file in memory, verified and gone at the next boot.
    if mode is None and f"{directory}/".startswith("/dev/") and not f"{directory}/".startswith("/dev/shm/"):
        raise UsageError(f"--output: there is no device '{shown}'; check its name with lsblk")
    if name and mode is not None and not overwrite:
        raise UsageError(
            f"--output: '{shown}' exists; give --overwrite to replace it, or give its directory, where "
            "a file that is the same already is no error"
        )
    if name and (reason := obstacle(path, overwrite)):
        raise UsageError(f"--output: {reason}")
    return FileSink(directory, name, overwrite)


class FileSink(DescriptorSink):
    is_file = True

    def __init__(self, directory: str, name: str | None, overwrite: bool) -> None:
        """Without a `name`, the sender's is taken."""
        self.identity = os.path.join(directory, name or "")
        super().__init__(self.identity)
        self._directory, self._given_name, self._overwrite = directory, name, overwrite
        self._output: Output | BlockOutput = Output()
        self._offset = 0
        """Of the next byte of a plain stream."""

    def empty(self) -> None:
        super().empty()
        self._attempt(self._rewind)

    def _open(self, announce: Announce) -> Output | BlockOutput:
        if announce.blocks and announce.blocks.is_tree:
            self._output = self._open_tree(announce)
            return self._output
        self._shelf = copy = Copy(announce, self._overwrite)
        self.path = self._name = os.path.join(
            self._directory, self._given_name or safe_filename(announce.filename)
        )
        copy.claim(self._name, may_rename=not self._given_name)
        self.path = self._name = copy.path
        self._output = BlockOutput(announce, copy) if announce.blocks else self._open_in_order(announce, copy)
        return self._output

    def _open_tree(self, announce: Announce) -> BlockOutput:
        """A name that was given becomes a directory, as it would with a slash at its end."""
        self.path = self._name = os.path.normpath(self.identity)
        if not os.path.isdir(self._name):
            if os.path.lexists(self._name):
                refuse_tree(announce, f"the file {printable(self._name)}")
            os.mkdir(self._name)
        self._shelf = shelf = TreeShelf(self._name, stage_name(announce.name), self._overwrite)
        shelf.claim()
        return BlockOutput(announce, shelf)

    def _open_in_order(self, announce: Announce, copy: Copy) -> Output:
        """For a pipe, or a sender of version 0.1.0. A file that may not be replaced is compared as the bytes come."""
        output, old_bytes = Output(announce, rewindable=True), copy.found(0).old_bytes
        if old_bytes is not None and announce.length in (None, old_bytes) and not self._overwrite:
            return output
        copy.will_change(0)
        copy.check_room()
        try:
            for chunk in stored_chunks(copy.partial.fd):
                output.resume(chunk)
        except OSError:  # the disk may hold anything
            copy.discard()
            output.rewind()
        self._offset = output.offset
        return output

    def _rewind(self) -> None:
        self._offset = 0

    def _write_all(self, chunks: list[memoryview]) -> None:
        copy = self._shelf
        assert isinstance(copy, Copy)
        for chunk in chunks:
            if not copy.is_changed and copy.read(Place(0, self._offset, len(chunk)), is_old=True) != bytes(
                chunk
            ):
                copy.will_change(0)
            if copy.is_changed:
                copy.write(0, self._offset, chunk)
            self._offset += len(chunk)
            self._note_taken(len(chunk))

    def _commit(self) -> None:
        shelf, output = self._shelf, self._output
        assert shelf
        if isinstance(output, BlockOutput):
            output.assembler.complete()
        elif shelf.found(0).old_bytes != self._offset:
            shelf.will_change(0)
        if isinstance(shelf, Copy):
            shelf.attributes = output.attributes
            # Without a lock, only the content can tell that no other receiver wrote here too.
            if shelf.is_changed and not shelf.partial.is_locked and not self._is_intact(shelf):
                raise shelf.partial.changed()
        shelf.commit()
        if isinstance(shelf, TreeShelf):
            sync_name(self._name)

    def _is_intact(self, copy: Copy) -> bool:
        if isinstance(self._output, BlockOutput):
            return self._output.assembler.is_intact()
        return self._output.matches(stored_chunks(copy.partial.fd))

    def _close(self) -> None:
        if self._shelf:
            self._shelf.close()

    def _culprit(self, error: OSError) -> str:
        is_named = isinstance(self._shelf, TreeShelf) and isinstance(error.filename, str)
        return error.filename if is_named and os.path.isabs(error.filename) else self._name
