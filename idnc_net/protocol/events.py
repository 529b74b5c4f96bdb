"""What the state machines ask of whoever drives them, and what they have to tell the user."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from idnc_net.protocol.blocks.composer import Plan
from idnc_net.protocol.blocks.records import Seal
from idnc_net.protocol.wire.buffers import Address as Address
from idnc_net.protocol.wire.messages import Announce


@dataclass(frozen=True, slots=True)
class Notice:
    """Something for a log. Text that came from the network has been made printable."""

    level: Literal["info", "warning", "error"]
    message: str
    fields: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Read:
    """A pass or a pipe begins: read what it carries into `Sender.vacancy`, then call `Sender.finish`."""

    plan: Plan | None
    """For a `Composer`. A pipe has none."""


@dataclass(frozen=True, slots=True)
class HashPrefix:
    """Call `Sender.prefix_hashed` with the hashes of this many leading bytes of the source."""

    length: int


@dataclass(frozen=True, slots=True)
class Listen:
    """Whether to give the group's datagrams to `Sender.overhear` from now on. At the start the answer is yes."""

    is_wanted: bool


@dataclass(frozen=True, slots=True)
class Inquire:
    """Send this to a sender's feedback port."""

    datagram: bytes
    address: Address


@dataclass(frozen=True, slots=True)
class Join:
    """The sender at this address has named its group, and its own address in it: listen there. Neither is checked."""

    group: str
    source: str
    sender: Address


@dataclass(frozen=True, slots=True)
class Abandon:
    """The receiver looks for another transfer, and has written nothing: undo the last `Prepare`."""


@dataclass(frozen=True, slots=True)
class Prepare:
    """The receiver is sure of its transfer: open the sink, then call `Receiver.prepared`."""

    announce: Announce


@dataclass(frozen=True, slots=True)
class Begin:
    """What is read from now on is a new stream: call `Assembler.begin` before the next write."""

    plain_from: int | None


@dataclass(frozen=True, slots=True)
class TakeStock:
    """After all that was written, give `Receiver.stock_taken` the result of `Assembler.take_stock`."""

    seal: Seal | None


@dataclass(frozen=True, slots=True)
class Rewind:
    """What the sink holds is no prefix of the source: empty it before the next write."""


@dataclass(frozen=True, slots=True)
class Commit:
    """All has been read and is verified: make it durable, then call `Receiver.committed`."""


@dataclass(frozen=True, slots=True)
class Discard:
    """What the sink holds failed verification, and is of no use to a later run."""


SenderEvent = Notice | Read | HashPrefix | Listen | Inquire
ReceiverEvent = Notice | Join | Prepare | Abandon | Begin | TakeStock | Rewind | Commit | Discard
