"""Where a receiver keeps blocks: what the assembler needs of a file, a tree or a disk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from idnc_net.errors import IdncError
from idnc_net.protocol.blocks.layout import Place
from idnc_net.protocol.blocks.listing import Entry
from idnc_net.protocol.wire.buffers import Bytes


class Found(NamedTuple):
    """The lengths of what an output holds for one file."""

    draft_bytes: int
    """Of the copy that is being made. An earlier run may have left it, with gaps or of another source."""
    old_bytes: int | None = None
    """Of the file that has the name now, which is only ever read."""


class Shelf:
    """A file is named by its place in the listing, and a single file is number 0."""

    is_in_place = False
    """The draft is a disk, which always holds something, and seldom anything of use."""

    def arrange(self, entries: Sequence[Entry]) -> None:
        """The listing of a tree has arrived."""
        raise NotImplementedError

    def found(self, file: int) -> Found:
        raise NotImplementedError

    def read(self, place: Place, is_old: bool) -> Bytes:
        """Valid until the next read. It is short where the bytes cannot be had, or cannot be trusted."""
        raise NotImplementedError

    def will_change(self, file: int) -> None:
        """The old file, if there is one, is not the source's. This comes before any write, and may refuse."""

    def check_room(self) -> None:
        """For what is still to be written of the files that will change."""

    def write(self, file: int, offset: int, data: Bytes) -> None:
        raise NotImplementedError

    def clear(self, place: Place) -> None:
        """Make these bytes of the draft zeros, and a hole if nothing was there."""
        raise NotImplementedError

    def finish(self, file: int) -> None:
        """Its draft has every block."""

    def tampered(self, file: int) -> IdncError:
        """For an old file that has changed since it was compared."""
        raise NotImplementedError

    def discard(self) -> None:
        """The drafts are wrong, and of no use to a later run."""

    def commit(self) -> None:
        """All is verified and finished. When this returns, the disk holds the copy under its name."""

    def close(self) -> None:
        """Unfinished drafts stay for a later run."""
