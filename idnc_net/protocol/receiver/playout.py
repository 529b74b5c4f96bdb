"""Takes the messages out of a framed stream, and with a latency skips what cannot arrive in time.

The clocks need not agree. The quickest packets show how the sender's stamps map to this clock, and a packet is due
one latency after it would have arrived so.
"""

from __future__ import annotations

from math import inf

from idnc_net.coding.matrix import lowest_bit
from idnc_net.protocol.blocks.records import BadRecord
from idnc_net.protocol.receiver.intake import Intake
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.buffers import Run
from idnc_net.protocol.wire.framing import FIRST, FRAME, LAST, STAMP_WRAP
from idnc_net.protocol.wire.limits import MAX_MESSAGE
from idnc_net.protocol.wire.messages import Coded, Framing

_WRAP_S = STAMP_WRAP / 1e6
_EPOCH_S = 2.0  # the quickest packet of the last one or two counts, so drift and a longer route are followed
_LEAST_GRACE_S = 0.05  # a packet that has arrived is worth passing on a little late, as after a busy moment
_AVERAGED = 256


class Playout:
    def __init__(self, intake: Intake, framing: Framing, output: Output) -> None:
        self.due = inf
        """When a missing packet will be given up."""
        self._intake, self._output, self._latency_s = intake, output, framing.latency_s or inf
        self._stale_s = self._latency_s + max(_LEAST_GRACE_S, self._latency_s / 2)
        self._offset_s: float | None = None
        """This clock less the sender's, for the quickest packet."""
        self._lag_s, self._epoch_at = inf, -inf
        """How much slower the quickest of this epoch has been."""
        self._parts: list[bytes] = []
        self._end: tuple[int, float] | None = None

    def take_in(self, transmission: Run | Coded, arrived: float) -> None:
        intake = self._intake
        if isinstance(transmission, Coded):
            intake.take_in(transmission, arrived)
            return
        _, index, count, _ = transmission
        if index + count > intake.limit and index >= intake.next and self._latency_s < inf:
            self._skip_to(index)  # it has fallen a whole window behind, and goes on from these packets
        is_newest = intake.head <= index <= intake.limit - count
        intake.take_in(transmission, arrived)
        if is_newest:
            self._saw_newest(arrived)

    def _saw_newest(self, arrived: float) -> None:
        stamp = _frame(self._intake.ring.packet(self._intake.head - 1))[1]
        if self._offset_s is None:
            self._offset_s = arrived - stamp / 1e6
        if arrived - self._epoch_at >= _EPOCH_S:
            self._offset_s += min(self._lag_s, self._age_s(stamp, arrived)) if self._lag_s < inf else 0.0
            self._lag_s, self._epoch_at = inf, arrived
        lag_s = self._age_s(stamp, arrived)
        self._offset_s += min(0.0, lag_s)
        self._lag_s = min(self._lag_s, max(0.0, lag_s))

    def pause(self) -> None:
        """The output takes nothing at present, so there is nothing to wake for."""
        self.due = inf

    def saw_end(self, index: int, now: float) -> None:
        self._end = self._end or (index, now + self._latency_s)

    def read(self, now: float) -> memoryview | None:
        intake, output, self.due = self._intake, self._output, inf
        while intake.delivered < intake.next or self._gives_up(now):
            if intake.delivered == intake.next:
                continue
            packet = bytes(intake.take(1))
            intake.release(intake.delivered)
            flags, stamp = _frame(packet)
            age_s = self._age_s(stamp, now)
            if age_s > self._stale_s or bool(flags & FIRST) == bool(self._parts):
                self._drop_parts()
                if age_s > self._stale_s or not flags & FIRST:
                    output.skipped += 1
                    continue
            if not flags & LAST:
                self._parts.append(packet[FRAME.size :])
                if len(self._parts) * len(self._parts[0]) > MAX_MESSAGE:
                    raise BadRecord
                continue
            output.wait_s += (max(0.0, age_s) - output.wait_s) / _AVERAGED
            if not self._parts:
                return memoryview(packet)[FRAME.size :]
            message, self._parts = b"".join([*self._parts, packet[FRAME.size :]]), []
            return memoryview(message)
        return None

    def _gives_up(self, now: float) -> bool:
        """On the missing packets, once the first that waits behind them is due."""
        intake, self.due = self._intake, inf
        if self._latency_s == inf:
            return False
        if intake.held:
            index = intake.next + lowest_bit(intake.held)
            self.due = now + self._latency_s - self._age_s(_frame(intake.ring.packet(index))[1], now)
        elif self._end and intake.next < self._end[0]:
            index, self.due = self._end
        if self.due > now + 1e-6:
            return False
        self._skip_to(index)
        return True

    def _skip_to(self, index: int) -> None:
        self._output.skipped += index - self._intake.delivered
        self._drop_parts()
        self._intake.skip_to(index)

    def _drop_parts(self) -> None:
        self._output.skipped += len(self._parts)
        self._parts = []

    def _age_s(self, stamp: int, now: float) -> float:
        """Beyond the delay of the quickest packet."""
        if self._offset_s is None:  # all that it has was decoded from XORs
            self._offset_s = now - stamp / 1e6
        return (now - self._offset_s - stamp / 1e6 + _WRAP_S / 2) % _WRAP_S - _WRAP_S / 2


def _frame(packet: bytes | memoryview) -> tuple[int, int]:
    if len(packet) < FRAME.size:
        raise BadRecord
    return FRAME.unpack_from(packet)
