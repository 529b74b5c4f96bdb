"""An output that stores blocks in any order, as the receiver's state machine sees it.

The assembler runs where the sink does, perhaps in a thread. This only reads its counts, and is told its `Stock`.
"""

from __future__ import annotations

from collections.abc import Callable

from idnc_net.protocol import hashing
from idnc_net.protocol.blocks.assembler import Assembler, Stock
from idnc_net.protocol.blocks.records import Seal
from idnc_net.protocol.blocks.shelf import Shelf
from idnc_net.protocol.events import TakeStock
from idnc_net.protocol.wire.bodies import LONGEST_READY_PREFIX
from idnc_net.protocol.wire.frames_twin import BARE_BYTES, TAG_BYTES
from idnc_net.protocol.wire.limits import STANDARD_DATAGRAM
from idnc_net.protocol.wire.messages import Announce, End, Holding, Order


class BlockOutput:
    live_from, skipped, was_cut_off = None, 0, False

    def __init__(self, announce: Announce, shelf: Shelf) -> None:
        """This looks at what the shelf holds, so it is made where the sink runs."""
        assert announce.blocks and announce.size is not None
        self.uses_blake3 = announce.offers_blake3 and hashing.blake3 is not None
        self.assembler = Assembler(announce.blocks, announce.size, shelf, self.uses_blake3)
        self.attributes = announce.attributes
        self.stock: Stock | None = self.assembler.take_stock(None)
        """None from the start of a pass until it has been taken again."""
        self.seal: Seal | None = None
        """Set once the copy is verified."""
        self.is_counting = False
        self.wants_at = 0
        """The sender has so many bytes of the stock's wants."""

    @property
    def offset(self) -> int:
        return self.assembler.held_bytes

    @property
    def resumed_bytes(self) -> int:
        return self.assembler.found_bytes

    @property
    def has_grown(self) -> bool:
        return self.offset > self.resumed_bytes

    @property
    def sha256(self) -> bytes | None:
        return self.seal.sha256 if self.seal else None

    @property
    def digest(self) -> bytes:
        return self.seal.root if self.seal else bytes(32)

    def follow(self, order: Order, announce: Announce) -> None:
        self.attributes, self.stock = announce.attributes or self.attributes, None

    def count(self, end: End | None, emit: Callable[[TakeStock], None]) -> None:
        """Its part in a pass is over."""
        if not (self.stock or self.is_counting):
            self.is_counting = True
            emit(TakeStock(Seal(end.sha256, end.root) if end and end.root else None))

    def holding(self, datagram_bytes: int) -> Holding:
        """With the next piece of its wants, if a size of datagram is given."""
        if not (self.stock and datagram_bytes):
            return Holding(self.resumed_bytes)
        room = min(datagram_bytes, STANDARD_DATAGRAM) - BARE_BYTES - TAG_BYTES - LONGEST_READY_PREFIX
        wants, at = self.stock.wants, self.wants_at
        return Holding(self.resumed_bytes, len(wants), at, wants[at : at + room])
