"""What the sender reads. Each source reads straight into the sender's ring, and hashes the bytes there."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from idnc_net.protocol.blocks.composer import Plan
from idnc_net.protocol.events import Notice
from idnc_net.protocol.hashing import Hashes
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.messages import Attributes, Blocks


class Reader:
    """One run through a source."""

    async def read_into(self, room: memoryview) -> int:
        """Returns the count of bytes read, which is 0 only at the end."""
        raise NotImplementedError

    async def trickle(self, vacancy: Callable[[], memoryview | None], fill: Callable[[int], None]) -> None:
        """A reader that can do so without waking its task goes on, while reads are short and there is a vacancy."""

    async def read_messages(self) -> Sequence[Bytes] | None:
        """For a framed stream: the next messages or bytes, valid until the next call. None at the end."""
        raise NotImplementedError

    def hashes(self) -> Hashes | None:
        """Of a pipe that has ended. Those of other sources are left in the plan of the pass."""
        return None


class Source:
    filename: str | None = None
    size: int | None = None
    """Known only of a source that can be read again."""
    declared_size: int | None = None
    """The length that the user promised for one that cannot."""
    attributes: Attributes | None = None
    tag = bytes(8)
    has_messages = False
    is_endless = False
    """Stopping the sender is its normal end."""
    blocks: Blocks | None = None
    block_count = 0
    files: int | None = None
    """Of a tree."""
    notices: Sequence[Notice] = ()
    """Of what is left out."""

    def reader(self, plan: Plan | None) -> Reader:
        raise NotImplementedError

    async def hash_prefix(self, length: int) -> Hashes:
        raise NotImplementedError

    async def check_unchanged(self) -> None:
        """Of one that can be read again, and has been read to its end. Raises if it has changed since."""

    def close(self) -> None:
        """Most sources hold nothing."""
