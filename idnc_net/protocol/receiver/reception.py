"""A receiver's part in one pass: transmissions go in, and bytes in order come out."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from idnc_net.protocol.blocks.records import Unwrapper
from idnc_net.protocol.receiver.decoder import Decoder
from idnc_net.protocol.receiver.reporter import Reporter
from idnc_net.protocol.wire.buffers import Landing, Run
from idnc_net.protocol.wire.limits import held_by_socket
from idnc_net.protocol.wire.messages import Coded, End, Order, Probe

_READ_PACKETS = 1024
_READ_SHARE, _HELD_S = 32, 0.004
_STEADY_PACKETS = 512  # without a gap, before packets are expected to keep coming so


class Reception:
    def __init__(
        self, order: Order, buffer_packets: int, now: float, unwrapper: Unwrapper | None = None
    ) -> None:
        """With an `unwrapper`, what is read is the file that the pass's records make."""
        self.decoder = Decoder(order.index, order.payload_bytes, order.keep, order.tell_kept)
        self.reporter = Reporter(
            order, self.decoder, held_by_socket(buffer_packets, order.payload_bytes), now
        )
        self._order, self._read_at = order, now
        self._skip, self._unwrapper = order.skip, unwrapper
        self._unwrapped: Iterator[memoryview] | None = None
        self._end: End | None = None
        self._last_index = self._steady = self._read_bytes = 0
        self._lent: deque[tuple[int, int]] = deque()
        """For each chunk that the sink may still be using, the bytes and the index that had been read with it."""

    @property
    def has_everything(self) -> bool:
        return self._end is not None and self.decoder.next >= self._last_index

    @property
    def reached_end(self) -> End | None:
        """The end of the stream, once all before it has been read."""
        return self._end if self.decoder.delivered >= self._last_index else None

    def landing(self) -> Landing | None:
        """A wrong guess costs a second copy, so there is none while packets are being lost, or are short."""
        return self.decoder.landing() if self._steady >= _STEADY_PACKETS else None

    def on_run(self, run: Run, arrived: float) -> None:
        serial, index, count, payloads = run
        self.reporter.saw(serial, count, arrived)
        if index + 1 == self.decoder.head:  # a spare copy of the newest packet
            self.reporter.idle_serial = serial
        if is_in_order := self.decoder.add_run(index, count, payloads):
            self.reporter.gap = False
        self._steady = self._steady + count if is_in_order and payloads[3] == self._order.payload_bytes else 0

    def on_coded(self, coded: Coded, arrived: float) -> None:
        self.reporter.saw(coded.serial, 1, arrived)
        self.decoder.add_coded(coded)
        self._steady = 0

    def on_probe(self, probe: Probe, now: float) -> None:
        self.reporter.probed(probe, now)
        if probe.end and probe.end.first == self._order.first:
            self._end, self._last_index = probe.end, probe.head

    def read(self, now: float) -> memoryview | None:
        while True:
            if self._unwrapped and (piece := next(self._unwrapped, None)):
                self._read_bytes += len(piece)
                return piece
            if self._unwrapped:
                self._unwrapped = None
                self._lent.append((self._read_bytes, self.decoder.delivered))
            if (chunk := self._take(now)) is None:
                return None
            if self._unwrapper is None:
                self._read_bytes += len(chunk)
                self._lent.append((self._read_bytes, self.decoder.delivered))
                return chunk
            self._unwrapped = self._unwrapper.unwrap(chunk)

    def release(self, borrowed_bytes: int) -> None:
        while self._lent and self._lent[0][0] <= self._read_bytes - borrowed_bytes:
            self.decoder.released = self._lent.popleft()[1]

    def _take(self, now: float) -> memoryview | None:
        """In bulk, a few packets wait for a moment, since each read costs a hash call and a hop to the sink."""
        decoder = self.decoder
        ready = decoder.next - decoder.delivered
        if not ready or (
            ready < decoder.window // _READ_SHARE and now < self._read_at and self.reporter.is_bulk
        ):
            return None
        self._read_at = now + _HELD_S
        chunk = decoder.take(_READ_PACKETS)
        if self._skip:
            chunk, self._skip = chunk[self._skip :], 0
        return chunk
