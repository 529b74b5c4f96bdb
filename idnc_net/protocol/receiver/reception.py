"""A receiver's part in one pass: transmissions go in, and bytes in order come out."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from idnc_net.protocol.blocks.records import Unwrapper
from idnc_net.protocol.receiver.decoder import Decoder
from idnc_net.protocol.receiver.playout import Playout
from idnc_net.protocol.receiver.reporter import Reporter
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.buffers import Landing, Run
from idnc_net.protocol.wire.limits import held_by_socket
from idnc_net.protocol.wire.messages import Announce, Coded, End, Order, Probe, Report, Tally

_READ_PACKETS = 1024
_READ_SHARE, _HELD_S = 32, 0.004
_STEADY_PACKETS = 512  # without a gap, before packets are expected to keep coming so


class Reception:
    def __init__(
        self, order: Order, announce: Announce, output: Output | BlockOutput, buffer_packets: int, now: float
    ) -> None:
        self.decoder = Decoder(order.index, order.payload_bytes, order.keep, order.tell_kept)
        self.reporter = Reporter(
            order, self.decoder, held_by_socket(buffer_packets, order.payload_bytes), now
        )
        self._order, self._read_at = order, now
        self._skip, self._output = order.skip, output
        self._unwrapper: Unwrapper | None = None
        self._playout: Playout | None = None
        if isinstance(output, Output) and order.records and announce.blocks:
            self._unwrapper = Unwrapper(order.offset, announce.size or 0, announce.blocks.block_bytes)
        elif isinstance(output, Output) and announce.framing:
            self._playout = Playout(self.decoder, announce.framing, output)
        self._unwrapped: Iterator[memoryview] | None = None
        self.end: End | None = None
        self._last_index = self._steady = self._read_bytes = 0
        self._lent: deque[tuple[int, int]] = deque()
        """For each chunk that the sink may still be using, the bytes and the index that had been read with it."""

    @property
    def has_everything(self) -> bool:
        return self.end is not None and self.decoder.next >= self._last_index

    @property
    def reached_end(self) -> End | None:
        """The end of the stream, once all before it has been read."""
        return self.end if self.decoder.delivered >= self._last_index else None

    @property
    def due(self) -> float:
        return min(self.reporter.due, self._playout.due) if self._playout else self.reporter.due

    @property
    def tally(self) -> Tally | None:
        if self._playout is None or not isinstance(self._output, Output):
            return None
        return Tally(self.decoder.repairs, self._output.skipped, round(self._output.wait_s * 1e6))

    def report(self, now: float) -> Report:
        report = self.reporter.report(now)
        report.tally = self.tally
        return report

    def landing(self) -> Landing | None:
        """A wrong guess costs a second copy, so there is none while packets are being lost, or are short."""
        return self.decoder.landing() if self._steady >= _STEADY_PACKETS else None

    def on_run(self, run: Run, arrived: float) -> None:
        serial, index, count, payloads = run
        self.reporter.saw(serial, count, arrived)
        if index + 1 == self.decoder.head:  # a spare of the newest packet alone
            self.reporter.idle_serial = serial
        if self._playout:
            self._playout.make_room(index, count)
        is_newest = self._playout and self.decoder.head <= index <= self.decoder.limit - count
        if is_in_order := self.decoder.add_run(index, count, payloads):
            self.reporter.gap = False
        if self._playout and is_newest:
            self._playout.saw_newest(arrived)
        self._steady = self._steady + count if is_in_order and payloads[3] == self._order.payload_bytes else 0

    def on_coded(self, coded: Coded, arrived: float) -> None:
        self.reporter.saw(coded.serial, 1, arrived)
        self.decoder.add_coded(coded)
        if self.reporter.gap and self.decoder.next == self.decoder.head == max(coded.indices) + 1:
            self.reporter.gap = False  # a spare has left nothing to report
        self._steady = 0

    def on_probe(self, probe: Probe, now: float) -> None:
        self.reporter.probed(probe, now)
        if probe.end and probe.end.first == self._order.first:
            self.end, self._last_index = probe.end, probe.head
            if self._playout:
                self._playout.saw_end(probe.head, now)

    def read(self, now: float) -> memoryview | None:
        if self._playout:
            return self._playout.read(now)
        while True:
            if self._unwrapped and (piece := next(self._unwrapped, None)):
                self._read_bytes += len(piece)
                return piece
            if self._unwrapped:
                self._unwrapped = None
                self._lent.append((self._read_bytes, self.decoder.delivered))
            if self.decoder.delivered == self.decoder.next or (chunk := self._take(now)) is None:
                return None
            if self._unwrapper is None:
                self._read_bytes += len(chunk)
                self._lent.append((self._read_bytes, self.decoder.delivered))
                return chunk
            self._unwrapped = self._unwrapper.unwrap(chunk)

    def release(self, borrowed_bytes: int, is_full: bool) -> None:
        if is_full and self._playout:
            self._playout.pause()
        while self._lent and self._lent[0][0] <= self._read_bytes - borrowed_bytes:
            self.decoder.release(self._lent.popleft()[1])

    def _take(self, now: float) -> memoryview | None:
        """In bulk, a few packets wait for a moment, since each read costs a hash call and a hop to the sink."""
        decoder = self.decoder
        is_little = decoder.next - decoder.delivered < decoder.window // _READ_SHARE
        if is_little and now < self._read_at and self.reporter.is_bulk:
            return None
        self._read_at = now + _HELD_S
        chunk = decoder.take(_READ_PACKETS)
        if self._skip:
            chunk, self._skip = chunk[self._skip :], 0
        return chunk
