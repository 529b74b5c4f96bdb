"""Counting and decoding transmissions, where `_intake.c` has not been built. Nothing here is a decision."""

from __future__ import annotations

from idnc_net.protocol.receiver.decoder import Decoder
from idnc_net.protocol.receiver.serials import Serials
from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.buffers import Bytes, Run, single
from idnc_net.protocol.wire.messages import Coded, Malformed


class Intake(Serials, Decoder):
    def __init__(
        self, ring: Ring, start: int, window: int, keep: bool, now: float, malformed: type[Malformed], /
    ) -> None:
        """`malformed` is for the extension, which imports nothing."""
        Serials.__init__(self, now)
        Decoder.__init__(self, ring, start, window, keep)
        self.idle_serial = 0
        """The latest that showed the sender to have nothing more to send."""
        self.steady = 0
        """The full packets that have come in order, with nothing else between them."""

    def take_in(self, transmission: Run | Coded, arrived: float, /) -> None:
        if isinstance(transmission, Coded):
            self._count(transmission.serial, 1, len(transmission.payload), arrived, least=0)
            self._add_coded(transmission)
            if self.next == self.head == max(transmission.indices) + 1:
                self.gap = False  # a spare has left nothing to report
            self.steady = 0
            return
        serial, index, count, payloads = transmission
        self._count(serial, count, payloads[3], arrived, least=1)
        if index + 1 == self.head:  # a spare of the newest packet alone
            self.idle_serial = serial
        if is_in_order := self._add_run(index, count, payloads):
            self.gap = False
        self.steady = self.steady + count if is_in_order and payloads[3] == self.ring.slot_bytes else 0

    def learn(self, index: int, packet: Bytes, /) -> None:
        """One that was decoded elsewhere."""
        if not 0 < len(packet) <= self.ring.slot_bytes:
            raise Malformed("out of range")
        self._add_run(index, 1, single(packet))

    def _count(self, serial: int, count: int, size: int, arrived: float, least: int) -> None:
        if not self._saw(serial, count, arrived):
            raise Malformed("stale")
        if not least <= size <= self.ring.slot_bytes:
            raise Malformed("out of range")
