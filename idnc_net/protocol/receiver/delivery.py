"""A receiver's output, and the passes that fill it: in order, or as blocks in any order."""

from __future__ import annotations

from collections.abc import Callable

from idnc_net.errors import IdncError
from idnc_net.protocol.advice import WRONG_DATA
from idnc_net.protocol.blocks.assembler import Stock
from idnc_net.protocol.events import Begin, Discard, Notice, ReceiverEvent, Rewind
from idnc_net.protocol.receiver.link import Link
from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.messages import Order

_NOT_A_PREFIX = Notice("warning", "the partial copy is not of this source: starting over")
_DIFFERS = "the length or the hash differs from the sender's"


class Delivery:
    """Its methods raise IdncError for what must fail the transfer."""

    def __init__(self, output: Output | BlockOutput, emit: Callable[[ReceiverEvent], None]) -> None:
        self.output, self._emit = output, emit
        self.reception: Reception | None = None
        """Of the latest pass."""
        self.is_complete = False
        """All has been read and checked, so the output can be committed."""
        self._link: Link | None = None

    @property
    def is_ready(self) -> bool:
        """It can say what it holds."""
        return isinstance(self.output, Output) or self.output.stock is not None

    def begin(self, link: Link, buffer_packets: int, now: float) -> None:
        output, order, announce = self.output, link.order, link.announce
        if isinstance(output, BlockOutput):
            self._emit(Begin(None if order.records else order.offset))
            output.follow(order, announce)
        elif announce.may_skip and self.reception:
            output.rejoin(order, is_same_sender=link is self._link)
        else:
            if not output.continues(order):
                self._rewind(output)
            output.follow(order, announce)
        self._link, self.reception = link, Reception(order, announce, output, buffer_packets, now)

    def interrupt(self) -> None:
        """A new order ends any pass."""
        if isinstance(self.output, BlockOutput):
            self.output.wants_at = 0
            self.output.count(None, self._emit)

    def hear_again(self, order: Order) -> bool:
        """The order that it is obeying. Returns whether the sender now wants another piece of its wants."""
        if not isinstance(self.output, BlockOutput) or order.wants_at == self.output.wants_at:
            return False
        self.output.wants_at = order.wants_at
        return True

    def read(self, now: float) -> memoryview | None:
        output, reception, link = self.output, self.reception, self._link
        assert reception and link
        if isinstance(output, BlockOutput):
            return None if output.is_counting else self._read_records(output, reception, now)
        while (chunk := reception.read(now)) is not None:
            if output.pass_on(chunk) or link.announce.framing:  # a message may be empty
                if output.announced_length is not None and output.offset > output.announced_length:
                    raise self._rejection("more arrived than the sender announced")
                return chunk
        if reception.end and (end := reception.reached_end):
            if not output.verify(end):
                raise self._rejection(_DIFFERS)
            self.is_complete = True
        return None

    def take_stock(self, stock: Stock, is_in_pass: bool) -> bool:
        """Returns whether it was awaited. Only the sender of a running pass could confirm a complete copy."""
        output = self.output
        if not (isinstance(output, BlockOutput) and output.is_counting):
            return False
        output.stock, output.is_counting = stock, False
        if stock.warning:
            self._emit(Notice("warning", stock.warning))
        if stock.is_wrong:
            raise self._rejection(_DIFFERS)
        if stock.seal and is_in_pass:
            output.seal, self.is_complete = stock.seal, True
        return True

    def _read_records(self, output: BlockOutput, reception: Reception, now: float) -> memoryview | None:
        while (chunk := reception.read(now)) is not None:
            if chunk:
                return chunk
        if reception.reached_end or output.assembler.is_complete:
            output.count(reception.reached_end, self._emit)
        return None

    def _rewind(self, output: Output) -> None:
        if not output.rewind():
            raise IdncError("what was written differs from the restarted sender's file: receive it afresh")
        self._emit(_NOT_A_PREFIX)
        self._emit(Rewind())

    def _rejection(self, cause: str) -> IdncError:
        self._emit(Discard())
        return IdncError(f"{cause}, {WRONG_DATA}")
