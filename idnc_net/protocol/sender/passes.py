"""One pass over the source: what to transmit next, within the pace and the limits of flow control."""

from __future__ import annotations

from itertools import count
from math import ceil, inf
from operator import attrgetter

from idnc_net.protocol.rate.pacer import DEEPEST_S
from idnc_net.protocol.sender.deadline import Deadline
from idnc_net.protocol.sender.flow import Flow
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.pacing import Pacing, audience_of
from idnc_net.protocol.sender.planner import LARGE_GROUP, Planner, run_packets
from idnc_net.protocol.sender.probing import Prober
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.sender.selector import BULK_PACKETS, NEW, RUN_PACKETS, Choice, Selector
from idnc_net.protocol.sender.spares import MOST_PACKETS, Load, Spares
from idnc_net.protocol.sender.tracing import Tracer
from idnc_net.protocol.sender.window import Window
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.buffers import GROUP, Address, Audience
from idnc_net.protocol.wire.messages import End, Report

_WANTS = attrgetter("wants")
_RESERVE_BYTES = 3000  # that repairs leave in the pacer, so that a stream's next packet need not wait
_REPAIRS_A_POLL = 32  # a search can take a millisecond, and feedback should not wait long
_REST_S = 0.008
_REVIEW_S, _REFRESH_S = 0.1, 0.01


class Pass:
    def __init__(
        self,
        settings: SenderSettings,
        window: Window,
        serial: int,
        outbox: Outbox,
        tracer: Tracer | None,
        now: float,
    ) -> None:
        self.window, self.history = window, History(serial)
        self.first = window.head
        self.rows: list[Row] = []
        self.end: End | None = None
        self.due = self._paced_until = inf
        self.last_repair: Choice | None = None
        """Made with the rows as they are now."""
        self.flow = Flow(
            self.rows, serial, window.packets, settings.lockstep, waits=settings.latency_s is None
        )
        self.load = Load()
        self.deadline = (
            Deadline(settings.latency_s, window, self.rows, self.load) if settings.latency_s else None
        )
        self.pacing = Pacing(settings, self.rows, self.history, outbox.pacer, now)
        self._settings, self._outbox, self._tracer = settings, outbox, tracer
        self._selector, self._planner = (
            Selector(settings, self.history),
            Planner(self.history, tracer is not None),
        )
        self._prober = Prober(self.rows, window, self.history, self.flow, outbox)
        self._spares, self._review_at, self._latest_start = Spares(self.first), now, self.first
        self._has_news = self._has_grown = self._is_anything_wanted = True
        self._is_planned, self._run_left, self._refresh_at = False, 0, now

    @property
    def backlog(self) -> int:
        return self.window.backlog

    @property
    def is_bulk(self) -> bool:
        return self.window.backlog >= BULK_PACKETS and not self._settings.lockstep

    @property
    def wants_input(self) -> bool:
        return self.end is None and (self.deadline is not None or self.window.has_room)

    def rest_s(self) -> float:
        """How long feedback may gather in the socket: a while, if only the pace holds a backlog up."""
        if not self.is_bulk or self.deadline:
            return 0.0
        free = min(self.flow.serial_limit - self.history.serial, self.flow.index_limit - self.window.head)
        lasts_s = free * 8 * self.window.payload_bytes * self.pacing.copies / self._outbox.pacer.rate_bps
        return _REST_S if lasts_s > 3 * _REST_S else 0.0

    def add(self, start: int, buffer_packets: int, address: Address | None, now: float) -> Row:
        taken = {row.slot for row in self.rows}
        row = Row(
            next(slot for slot in count() if slot not in taken),
            start,
            self.history.serial,
            buffer_packets,
            now,
        )
        row.address, self._latest_start = address, max(start, self._latest_start)
        self.rows.append(row)
        self.flow.note(row)
        self._has_grown = True
        self._regroup(row)
        return row

    def remove(self, row: Row) -> None:
        self.rows.remove(row)
        self.flow.forget(row)
        self.pacing.controller.forget(row.path)
        if self.deadline:
            self.deadline.forget(row)
        self._regroup(row)

    def reroute(self, row: Row, address: Address | None) -> None:
        """From now on it gets its own copies at this address, or else the multicast."""
        self.pacing.controller.forget(row.path)
        row.change_path(address)
        self._has_grown = True
        self._regroup(row)

    def report(self, row: Row, report: Report, arrived: float) -> None:
        before, was_fed_at, deadline = row.next, row.fed_at, self.deadline
        if arrival := row.update(report, self.history, self.window.head, arrived):
            if deadline and row is not deadline.witness:
                row.path.observe(arrival, inf, False)
            else:
                self.pacing.controller.observe(row.path, arrival, arrived)
            if self.pacing.comparison:
                self.pacing.comparison.observe(row.path, arrival)
        self.flow.note(row)
        if deadline:
            deadline.on_report(row, was_fed_at)
        elif row.wants and self._spares.group and self._settings.keep:
            self._spares.excuse(row)
        if row.path is self.pacing.controller.watched:
            self.pacing.note_watched(arrived)
        self._has_news = True
        if self._tracer and row.next > before:
            self._tracer.report(arrived, row)

    def poll(self, now: float) -> None:
        window, history, flow, pacer = self.window, self.history, self.flow, self._outbox.pacer
        if now > self._paced_until + DEEPEST_S:
            self.pacing.controller.stalled_at = now
        self._paced_until = inf
        bulk = window.tail - window.head >= BULK_PACKETS
        if bulk or self._has_news or self.deadline or now >= self._refresh_at:
            self._refresh(now)
        allowance, repairs, first_new = pacer.allowance(now, bulk), 0, window.head
        if (
            bulk
            and allowance > 0
            and (asked := [*self.pacing.to_ask(now), *flow.overdue(history.serial, now)])
        ):
            self._prober.ask(asked)
        while history.serial < flow.serial_limit:
            unsent = max(0, min(window.tail, flow.index_limit) - window.head)
            if not (unsent or self._is_anything_wanted):
                break
            if allowance <= 0 or repairs == _REPAIRS_A_POLL:
                self._wait_for_pace(pacer.ready_at(bulk and allowance <= 0), now)
                return
            if self.deadline and not unsent and self.deadline.is_gathering(now):
                break
            is_stream = not (unsent or self.end or self._settings.lockstep or window.backlog)
            if is_stream and allowance <= _RESERVE_BYTES < pacer.depth_bytes - window.payload_bytes:
                # The timer is a packet late on purpose: the stream's next packet may well take the repair along.
                self._wait_for_pace(pacer.holds_at(_RESERVE_BYTES + window.payload_bytes), now)
                return
            if (choice := self._choose(unsent, now) if self._is_anything_wanted else NEW) is None:
                break
            if choice.indices:
                allowance -= self._send_repair(choice, now)
                repairs += 1
            else:
                allowance -= self._send_new(choice, unsent, allowance, now)
        if window.head > first_new and self._settings.size is None:
            self._send_spares(first_new, now)
        self._pause(now)

    def _regroup(self, changed: Row) -> None:
        self.pacing.regroup(changed)
        self.flow.copies = self.pacing.copies
        self._planner.names_targets = bool(self._tracer or self.deadline) or self.pacing.audience is not GROUP
        self._has_news = True
        self.last_repair, settings = None, self._settings
        can_plan = settings.policy.can_plan and settings.keep and not settings.lockstep
        self._is_planned = can_plan and len(self.rows) >= LARGE_GROUP

    def _refresh(self, now: float) -> None:
        flow, pacing, deadline = self.flow, self.pacing, self.deadline
        packet_bits, self._refresh_at = (
            8 * (self.window.payload_bytes + self._outbox.header_bytes),
            now + _REFRESH_S,
        )
        if now >= self._review_at and self._settings.size is None:
            self._review(now)
        if deadline:
            deadline.expire(now)
            if self._is_anything_wanted:
                deadline.trim(self.rows)
                self._planner.drop_if_below(deadline.floor)
                self._note_wants()
        if self._has_news:
            flow.refresh(pacing.controller.growth.sent_bps / packet_bits, now, self._has_grown)
            self._outbox.pacer.most_bytes = flow.burst_packets * packet_bits * self.pacing.copies / 8
            self._has_news = self._has_grown = False
            self._note_wants()
            if not self._planner.is_under_way:
                self.window.release(max(flow.base, deadline.floor) if deadline else flow.base)
            self.history.release(flow.reported_serial)
        witness = deadline.witness if deadline else None
        serial, rtt_s = (
            (witness.serial, witness.path.rtt_s) if witness else (flow.reported_serial, flow.rtt_s)
        )
        pacing.update(serial, rtt_s, deadline.least_bps(packet_bits * pacing.copies) if deadline else 0, now)

    def _review(self, now: float) -> None:
        """What changes slowly on a stream."""
        self._review_at, deadline = now + _REVIEW_S, self.deadline
        loss, rtt_s = max(row.erasure for row in self.rows), self.flow.rtt_s
        self._prober.review(loss)
        if deadline:
            before = deadline.witness
            deadline.review(now)
            if before and before is not deadline.witness:
                self.pacing.controller.forget(before.path)
            loss, rtt_s = deadline.loss * deadline.needs_spares, deadline.rtt_s
        self._spares.review(
            loss * (not self._settings.lockstep), rtt_s, self.load, self._outbox.pacer.rate_bps
        )

    def _note_wants(self) -> None:
        """While nothing is, every policy would pick the next packet. In lockstep it is asked even so."""
        is_owed = self._settings.lockstep or self._planner.is_under_way
        self._is_anything_wanted = is_owed or any(map(_WANTS, self.rows))
        if self.deadline and not self._is_anything_wanted:
            self.deadline.repair_at = inf

    def _choose(self, unsent: int, now: float) -> Choice | None:
        head, planner = self.window.head, self._planner
        if unsent and (self._run_left > 0 or self.deadline) and not planner.is_under_way:
            return NEW
        lag = 2 * self.flow.report_packets
        if self._is_planned or planner.is_under_way:
            return planner.choose(self.rows, head, unsent, lag, now)
        return self._selector.choose(self.rows, head, unsent, lag)

    def _send_new(self, choice: Choice, unsent: int, allowance: float, now: float) -> int:
        window, history = self.window, self.history
        if self._run_left <= 0:
            self._run_left = 1
            if self.deadline or not (self._is_anything_wanted or self._tracer):
                self._run_left = unsent
            if unsent >= BULK_PACKETS and not self._settings.lockstep:
                run = run_packets(len(self.rows)) if self._is_planned else RUN_PACKETS
                self._run_left = min(unsent, max(run, min(4 * RUN_PACKETS, self.flow.report_packets // 2)))
        framed_bytes = window.payload_bytes + self._outbox.codec.framing_bytes + self._outbox.header_bytes
        size = min(
            self._run_left,
            unsent,
            ceil(allowance / framed_bytes / self.pacing.copies),
            self.flow.serial_limit - history.serial,
        )
        wire_bytes = self._outbox.add_runs(
            window.runs(history.serial, window.head, size), self.pacing.audience
        )
        history.record(
            now,
            window.head,
            size,
            wire_bytes // self.pacing.copies,
            self._outbox.pacer.rate_bps / self.pacing.copies,
        )
        if self._tracer:
            self._tracer.new(now, choice, self.rows, window.head, size)
        self.load.add(size, wire_bytes, now)
        window.head += size
        self._run_left -= size
        return wire_bytes

    def _send_repair(self, choice: Choice, now: float) -> int:
        serial, indices = self.history.serial, choice.indices
        audience = GROUP if self.pacing.audience is GROUP else self._address_repair(choice, serial)
        if len(indices) == 1:
            wire_bytes = self._outbox.add_runs(self.window.runs(serial, indices[0], 1), audience)
        else:
            wire_bytes = self._outbox.add_coded(self.window.combine(serial, indices), audience)
        pace_bps = self._outbox.pacer.rate_bps / self.pacing.copies
        self.history.record(now, self.window.head, 1, wire_bytes // self.pacing.copies, pace_bps, indices)
        if self.deadline:
            self.deadline.charge(choice.targets)
        if self._is_anything_wanted:
            self._note_wants()
        self._has_news |= self._is_planned and not self._planner.is_under_way
        self.last_repair = choice if choice.situation else self.last_repair
        if self._tracer:
            self._tracer.repair(now, choice, self.rows)
        return wire_bytes

    def _address_repair(self, choice: Choice, serial: int) -> Audience:
        """It goes only to those whom it serves, or if it is a spare to those who lose packets."""
        served = (
            [row for row, _ in choice.targets] or [row for row in self.rows if row.erasure > 0] or self.rows
        )
        audience = audience_of(served)
        reached = set(audience)
        for row in self.rows:
            if row.address not in reached:
                row.unaddressed.append(serial)
        return audience

    def _send_spares(self, first: int, now: float) -> None:
        """Only when the new packets from this one on were all that a stream had for now."""
        window, lowest = (
            self.window,
            max(self.flow.base, self._latest_start, self.deadline.floor if self.deadline else 0),
        )
        if window.backlog or self.end or self._planner.is_under_way or window.head - first > MOST_PACKETS:
            lowest = window.head
        for indices in self._spares.make(lowest, window.head):
            if (
                self._outbox.pacer.allowance(now, bulk=False) > 0
                and self.history.serial < self.flow.serial_limit
            ):
                self._spares.note(self.history.serial, indices)
                self._send_repair(Choice(indices), now)

    def _wait_for_pace(self, until: float, now: float) -> None:
        self.flow.go_on(now)
        self.due = self._paced_until = max(until, now)

    def _pause(self, now: float) -> None:
        flow, serial, head, spares = self.flow, self.history.serial, self.window.head, self._spares
        backlog = self.window.tail - head
        if backlog or serial >= flow.serial_limit:
            flow.wait(serial, head, now)
        elif flow.blockers:
            flow.go_on(now)
        if self.end or backlog:
            wait_s = self.deadline.wait_s if self.deadline and not self.end else inf if self.is_bulk else 0.0
        elif self.deadline:
            wait_s = self.deadline.wait_s
        elif spares.group and spares.uncovered == head:
            wait_s = inf
        else:  # while the link is too busy for a repair, the stream's next packet shows a loss soon enough
            pacer = self._outbox.pacer
            wait_s = pacer.holds_at(min(2 * _RESERVE_BYTES, pacer.depth_bytes / 2)) - now
        is_read_awaited = not (backlog or self.end or self._settings.size is None or self._settings.lockstep)
        self.due = self._prober.pause(None if backlog else self.end, wait_s, is_read_awaited, now)
        if self.deadline and self.deadline.repair_at > now:
            self.due = min(self.due, self.deadline.repair_at)
        if self._is_planned and self._is_anything_wanted and self._planner.due > now:
            self.due = min(self.due, self._planner.due)
