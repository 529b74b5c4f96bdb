"""A receiver's part in one pass: transmissions go in, and bytes in order come out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from idnc_net.protocol.blocks.records import Unwrapper
from idnc_net.protocol.receiver.elimination import take_in_and_eliminate
from idnc_net.protocol.receiver.intake import Intake
from idnc_net.protocol.receiver.playout import Playout
from idnc_net.protocol.receiver.reporter import Reporter
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.buffers import Landing, Run
from idnc_net.protocol.wire.limits import held_by_socket, window_packets
from idnc_net.protocol.wire.messages import Announce, Coded, End, Malformed, Order, Probe, Report, Tally

_READ_PACKETS = 1024
_LANDING_SHARE = 16  # of the window: 1,024 standard packets, which is what one read of the socket takes
_READ_SHARE, _HELD_S = 32, 0.004
_STEADY_PACKETS = 512  # without a gap, before packets are expected to keep coming so


class Reception:
    def __init__(
        self, order: Order, announce: Announce, output: Output | BlockOutput, buffer_packets: int, now: float
    ) -> None:
        window = window_packets(order.payload_bytes)
        ring = Ring(window + window // _LANDING_SHARE, order.payload_bytes)
        self.intake = Intake(ring, order.index, window, order.keep, now, Malformed)
        held = held_by_socket(buffer_packets, order.payload_bytes)
        self.reporter = Reporter(order, self.intake, held, announce.size, now)
        self._order, self._read_at = order, now
        self._skip, self._output = order.skip, output
        self._unwrapper: Unwrapper | None = None
        self.playout: Playout | None = None
        if isinstance(output, Output) and order.records and announce.blocks:
            self._unwrapper = Unwrapper(order.offset, announce.size or 0, announce.blocks.block_bytes)
        elif isinstance(output, Output) and announce.framing:
            self.playout = Playout(self.intake, announce.framing, output)
        self.take_in: Callable[[Run | Coded, float], None] = (self.playout or self.intake).take_in
        if order.tell_kept:
            self.take_in = partial(take_in_and_eliminate, self.take_in, self.intake)
        self._unwrapped: Iterator[memoryview] | None = None
        self.end: End | None = None
        self.finished_at, self._is_stored = -1, isinstance(output, BlockOutput)
        """While the intake's `next` is this packet, there is nothing to read or release."""
        self._last_index = self._read_bytes = 0
        self._lent: deque[tuple[int, int]] = deque()
        """For each chunk that the sink may still be using, the bytes and the index that had been read with it."""

    @property
    def has_everything(self) -> bool:
        return self.end is not None and self.intake.next >= self._last_index

    @property
    def reached_end(self) -> End | None:
        """The end of the stream, once all before it has been read."""
        return self.end if self.intake.delivered >= self._last_index else None

    @property
    def tally(self) -> Tally | None:
        if self.playout is None or not isinstance(self._output, Output):
            return None
        return Tally(self.intake.repairs, self._output.skipped, round(self._output.wait_s * 1e6))

    def report(self, now: float) -> Report:
        report = self.reporter.report(now)
        report.tally = self.tally
        return report

    def landing(self) -> Landing | None:
        """A wrong guess costs a second copy, so there is none while packets are being lost, or are short."""
        intake = self.intake
        if intake.steady < _STEADY_PACKETS:
            return None
        slots = intake.ring.stretch(intake.head, intake.window // _LANDING_SHARE)
        return Landing(slots, self._order.payload_bytes, intake.head)

    def on_probe(self, probe: Probe, now: float) -> None:
        self.reporter.probed(probe, now)
        if probe.end and probe.end.first == self._order.first:
            self.end, self._last_index, self.finished_at = probe.end, probe.head, -1
            if self.playout:
                self.playout.saw_end(probe.head, now)

    def read(self, now: float) -> memoryview | None:
        if self.playout:
            return self.playout.read(now)
        intake = self.intake
        while True:
            if self._unwrapped:
                if piece := next(self._unwrapped, None):
                    self._read_bytes += len(piece)
                    return piece
                self._unwrapped = None
                self._lent.append((self._read_bytes, intake.delivered))
            # In bulk, a few packets wait for a moment, since each read costs a hash call and a hop to the sink.
            count = intake.next - intake.delivered
            if not count or (
                now < self._read_at and count < intake.window // _READ_SHARE and self.reporter.is_bulk
            ):
                return None
            chunk, self._read_at = intake.take(_READ_PACKETS), now + _HELD_S
            if self._skip:
                chunk, self._skip = chunk[self._skip :], 0
            if self._unwrapper is None:
                self._read_bytes += len(chunk)
                self._lent.append((self._read_bytes, intake.delivered))
                return chunk
            self._unwrapped = self._unwrapper.unwrap(chunk)

    def release(self, borrowed_bytes: int, is_full: bool) -> None:
        intake, lent = self.intake, self._lent
        if is_full and self.playout:
            self.playout.pause()
        while lent and lent[0][0] <= self._read_bytes - borrowed_bytes:
            intake.release(lent.popleft()[1])
        is_waiting = is_full or lent or self.end or self._is_stored or self.playout
        self.finished_at = -1 if is_waiting else intake.delivered
