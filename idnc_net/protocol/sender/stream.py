"""A source that is fed to the sender a message at a time, and goes on while no pass runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from idnc_net.protocol.events import Notice
from idnc_net.protocol.results import Outcome
from idnc_net.protocol.sender.passes import Pass
from idnc_net.protocol.sender.roster import Roster
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.sender.window import Window
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.frames import crc32
from idnc_net.protocol.wire.framing import CELL_BYTES, FIRST, FRAME, LAST, STAMP_WRAP
from idnc_net.protocol.wire.messages import Framing
from idnc_net.units import format_rate, format_seconds

_PERIOD_S, _REMINDER_S = 2.0, 30.0
_MISSING_SHARE, _FEWEST_PACKETS, _QUEUE_S = 0.01, 20, 0.005
_TOO_FAST = (
    "the source is faster than the path, and every viewer misses some",
    "lower the source's bit rate, or raise --rate if it is given",
)
_TOO_LOSSY = (
    "the path loses more than can be repaired in time, and every viewer misses some",
    "raise --latency; if that does not help, the source is faster than the path: lower its bit rate",
)


class Stream:
    def __init__(
        self, framing: Framing, roster: Roster, notify: Callable[[Notice], None], now: float
    ) -> None:
        self.length = self.crc = 0
        """Of all that has been fed, without the frames."""
        self._framing, self._roster, self._notify, self._began = framing, roster, notify, now
        self._period_at = self._warn_at = now
        self._pass: Pass | None = None
        self._tail = self._unsent = 0
        self._skipped: dict[Row, int] = {}

    def feed(self, data: Bytes, window: Window | None, now: float) -> None:
        self.length, self.crc = self.length + len(data), crc32(data, self.crc)
        if window:
            stamp = round((now - self._began) * 1e6) % STAMP_WRAP
            for flags, part in self._parts(memoryview(data), window.payload_bytes - FRAME.size):
                window.append(FRAME.pack(flags, stamp) + part, len(part))
            window.crc = self.crc

    def supervise(self, current: Pass, now: float) -> None:
        """Say why viewers miss packets, if the latency or the source is the cause."""
        deadline = current.deadline
        if deadline is None or now - self._period_at < _PERIOD_S:
            return
        viewers = [(m, m.row) for m in self._roster.having(Outcome.RECEIVING) if m.row and m.row.path.latest]
        for member, row in viewers:
            if row.path.least_rtt_s >= deadline.latency_s and now - member.blamed_at > 10 * _REMINDER_S:
                member.blamed_at, advice = (
                    now,
                    f"give --latency {round(4000 * row.path.least_rtt_s)}ms or more",
                )
                message = "the latency is shorter than the path allows, so no repair can arrive in time"
                self._roster.tell(
                    member, message, True, round_trip=format_seconds(row.path.least_rtt_s), advice=advice
                )
        packets, unsent = current.window.tail - self._tail, deadline.unsent - self._unsent
        skipped = {row: row.tally.skipped for _, row in viewers if row.tally and now - row.fed_at < 1}
        if current is self._pass and packets >= _FEWEST_PACKETS and now >= self._warn_at:
            least = min((count - self._skipped.get(row, count) for row, count in skipped.items()), default=0)
            if max(unsent, least * (deadline.latency_s > 2 * deadline.rtt_s)) >= _MISSING_SHARE * packets:
                is_queued = all(row.path.rtt_s > row.path.least_rtt_s + _QUEUE_S for row in skipped)
                message, advice = _TOO_FAST if unsent or is_queued else _TOO_LOSSY
                self._notify(
                    Notice("warning", message, {"source": format_rate(current.load.bps), "advice": advice})
                )
                self._warn_at = now + _REMINDER_S
        self._pass, self._period_at, self._skipped = current, now, skipped
        self._tail, self._unsent = current.window.tail, deadline.unsent

    def _parts(self, data: memoryview, room: int) -> Iterator[tuple[int, memoryview]]:
        if not self._framing.has_messages:
            room -= room % CELL_BYTES
            yield from ((FIRST | LAST, data[at : at + room]) for at in range(0, len(data), room))
            return
        for at in range(0, len(data) or 1, room):
            yield FIRST * (not at) | LAST * (at + room >= len(data)), data[at : at + room]
