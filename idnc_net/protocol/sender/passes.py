"""One pass over the source: what to transmit next, within the pace and the limits of flow control."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from math import ceil, inf
from operator import attrgetter

from idnc_net.protocol.cadence import turn_s
from idnc_net.protocol.rate.arrival import Sent
from idnc_net.protocol.rate.comparison import Comparison
from idnc_net.protocol.rate.controller import FLOOR_BPS, INITIAL_BPS, Controller
from idnc_net.protocol.rate.pacer import DEEPEST_S, Pacer
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.sender.deadline import Deadline
from idnc_net.protocol.sender.flow import Flow
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.outbox import Outbox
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
_WATCH_GAP_S, _WATCH_PACKETS = (
    0.03,
    16,
)  # between the reports that are asked of the receiver that limits the rate
_REST_S = 0.008
_REVIEW_S = 0.1


def _audience_of(rows: Sequence[Row]) -> Audience:
    audience = tuple(dict.fromkeys(row.address for row in rows))
    return GROUP if audience in ((), GROUP) else audience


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
        self.comparison: Comparison | None = None
        self._settings, self._outbox, self._tracer, self._now = settings, outbox, tracer, now
        self._audience, self._pace = GROUP, Pacer(outbox.pacer.rate_bps, now)
        """The controller sets the pace of one copy, as each receiver's path sees it."""
        self._pace.depth_s = outbox.pacer.depth_s
        self.controller = self._new_controller()
        self._selector, self._planner = (
            Selector(settings, self.history),
            Planner(self.history, tracer is not None),
        )
        self._prober = Prober(self.rows, window, self.history, self.flow, outbox)
        self._spares, self._review_at, self._latest_start = Spares(self.first), now, self.first
        self._rows_by_path: dict[Path, Row] = {}
        self._has_news = self._has_grown = self._is_anything_wanted = True
        self._is_planned = self._is_comparing = False
        self._run_left = 0
        self._watched_at, self._watched_serial = now, serial

    @property
    def backlog(self) -> int:
        return self.window.backlog

    @property
    def copies(self) -> int:
        """Of each new packet."""
        return len(self._audience)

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
        lasts_s = free * 8 * self.window.payload_bytes * self.copies / self._outbox.pacer.rate_bps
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
        self._rows_by_path[row.path], self._has_grown = row, True
        self._regroup()
        return row

    def remove(self, row: Row) -> None:
        self.rows.remove(row)
        del self._rows_by_path[row.path]
        self.controller.forget(row.path)
        if self.deadline:
            self.deadline.forget(row)
        self._regroup()

    def reroute(self, row: Row, address: Address | None) -> None:
        """From now on it gets its own copies at this address, or else the multicast."""
        del self._rows_by_path[row.path]
        self.controller.forget(row.path)
        row.change_path(address)
        self._rows_by_path[row.path], self._has_grown = row, True
        self._regroup()

    def start_rate_afresh(self) -> None:
        """The paths have changed so much that the limits found so far would only mislead."""
        self.controller, self.comparison = self._new_controller(), None
        self._regroup()

    def compare(self, comparison: Comparison, now: float) -> None:
        self.comparison, self._is_comparing = comparison, True
        self.controller.hold(comparison.rate_bps, now)

    def report(self, row: Row, report: Report, arrived: float) -> None:
        before, was_fed_at, deadline = row.next, row.fed_at, self.deadline
        if arrival := row.update(report, self.history, self.window.head, arrived):
            if deadline and row is not deadline.witness:
                row.path.observe(arrival, inf, False)
            else:
                self.controller.observe(row.path, arrival, arrived)
            if self.comparison:
                self.comparison.observe(row.path, arrival)
        if deadline:
            deadline.on_report(row, was_fed_at)
        elif row.wants and self._spares.group and self._settings.keep:
            self._spares.excuse(row)
        if row.path is self.controller.watched:
            self._watched_at, self._watched_serial = arrived, self.history.serial
        self._has_news = True
        if self._tracer and row.next > before:
            self._tracer.report(arrived, row)

    def poll(self, now: float) -> None:
        window, history, flow, pacer = self.window, self.history, self.flow, self._outbox.pacer
        if now > self._paced_until + DEEPEST_S:
            self.controller.stalled_at = now
        self._paced_until, self._now = inf, now
        self._refresh(now)
        bulk = window.tail - window.head >= BULK_PACKETS
        allowance, repairs, first_new = pacer.allowance(now, bulk), 0, window.head
        if bulk and allowance > 0:
            self._ask_for_reports(now)
        while history.serial < flow.serial_limit:
            unsent = max(0, min(window.tail, flow.index_limit) - window.head)
            if not (unsent or self._is_anything_wanted):
                break
            if allowance <= 0 or repairs == _REPAIRS_A_POLL:
                self._wait_for_pace(pacer.ready_at(bulk and allowance <= 0), now)
                return
            if self.deadline and not unsent and self._is_gathering(self.deadline, now):
                break
            is_stream = not (unsent or self.end or self._settings.lockstep or window.backlog)
            if is_stream and allowance <= _RESERVE_BYTES < pacer.depth_bytes - window.payload_bytes:
                # The timer is a packet late on purpose: the stream's next packet may well take the repair along.
                self._wait_for_pace(pacer.holds_at(_RESERVE_BYTES + window.payload_bytes), now)
                return
            if (choice := self._choose(unsent, now)) is None:
                break
            if choice.indices:
                allowance -= self._send_repair(choice, now)
                repairs += 1
            else:
                allowance -= self._send_new(choice, unsent, allowance, now)
        if window.head > first_new and self._settings.size is None:
            self._send_spares(first_new, now)
        self._pause(now)

    def _new_controller(self, total_bps: float | None = None) -> Controller:
        settings = self._settings
        most_bps = (settings.rate_bps or inf) / self.copies
        least_bps = most_bps if settings.fixed_rate else min(FLOOR_BPS, most_bps)
        sent = Sent(self._now, self.history.serial, self.history.wire_bytes)
        controller = Controller(self._pace, least_bps, most_bps, sent)
        controller.rate_bps = max(
            least_bps, min(most_bps, (total_bps or settings.rate_bps or INITIAL_BPS) / self.copies)
        )
        return controller

    def _regroup(self) -> None:
        copies_before, self._audience = self.copies, _audience_of(self.rows)
        if (
            self.copies != copies_before
        ):  # the sender's own link may be the limit, so it gets no more than it had
            self.controller = self._new_controller(self.controller.rate_bps * copies_before)
            self.comparison, self.flow.copies = None, self.copies
        self._planner.names_targets = bool(self._tracer or self.deadline) or self._audience is not GROUP
        self._has_news = True
        self.last_repair, settings = None, self._settings
        self.controller.regroup(len(self.rows))
        can_plan = settings.policy.can_plan and settings.keep and not settings.lockstep
        self._is_planned = can_plan and len(self.rows) >= LARGE_GROUP

    def _refresh(self, now: float) -> None:
        flow, history, controller, deadline = self.flow, self.history, self.controller, self.deadline
        packet_bits = 8 * (self.window.payload_bytes + self._outbox.header_bytes)
        if now >= self._review_at and self._settings.size is None:
            self._review(now)
        if deadline:
            self._expire(deadline, now)
        if self._has_news:
            flow.refresh(controller.growth.sent_bps / packet_bits, now, self._has_grown)
            self._outbox.pacer.most_bytes = flow.burst_packets * packet_bits * self.copies / 8
            self._has_news = self._has_grown = False
            self._note_wants()
            if not self._planner.is_under_way:
                self.window.release(max(flow.base, deadline.floor) if deadline else flow.base)
            history.release(flow.reported_serial)
        if self._is_comparing and not (self.comparison and now < self.comparison.sends_until):
            self._is_comparing = False
            controller.hold(0, now)
        sent, pacer = Sent(now, history.serial, history.wire_bytes), self._outbox.pacer
        if deadline and (witness := deadline.witness):
            controller.update(sent, witness.serial, witness.path.rtt_s)
        else:
            controller.update(sent, flow.reported_serial, flow.rtt_s)
        pacer.rate_bps, pacer.depth_s = self._pace.rate_bps * self.copies, self._pace.depth_s
        if deadline:
            least_bps = deadline.least_bps(packet_bits * self.copies)
            pacer.rate_bps = min(self._settings.rate_bps or inf, max(pacer.rate_bps, least_bps))

    def _review(self, now: float) -> None:
        """What changes slowly on a stream."""
        self._review_at, deadline = now + _REVIEW_S, self.deadline
        loss, rtt_s = max(row.erasure for row in self.rows), self.flow.rtt_s
        if deadline:
            before = deadline.witness
            deadline.review(now)
            if before and before is not deadline.witness:
                self.controller.forget(before.path)
            loss, rtt_s = deadline.loss * deadline.needs_spares, deadline.rtt_s
        self._spares.review(
            loss * (not self._settings.lockstep), rtt_s, self.load, self._outbox.pacer.rate_bps
        )

    def _expire(self, deadline: Deadline, now: float) -> None:
        deadline.expire(now)
        if self._is_anything_wanted:
            for row in self.rows:
                deadline.trim(row)
            self._planner.drop_if_below(deadline.floor)
            self._note_wants()

    def _is_gathering(self, deadline: Deadline, now: float) -> bool:
        deadline.repair_at = min(deadline.repair_at, now + deadline.gather_s)
        return now < deadline.repair_at

    def _ask_for_reports(self, now: float) -> None:
        """Bulk data is reported too seldom for rate control, so the receivers that matter to it are asked."""
        if self.comparison and self.comparison.wants_reports(now):
            self._prober.ask(self.rows)
        elif (
            now - self._watched_at > max(_WATCH_GAP_S, 2 * turn_s(len(self.rows)))
            and self.history.serial - self._watched_serial >= _WATCH_PACKETS
        ):
            self._watched_at, self._watched_serial = now, self.history.serial
            if self.controller.watched:
                self._prober.ask([self._rows_by_path[self.controller.watched]])

    def _note_wants(self) -> None:
        """While nothing is, every policy would pick the next packet. In lockstep it is asked even so."""
        is_owed = self._settings.lockstep or self._planner.is_under_way
        self._is_anything_wanted = is_owed or any(map(_WANTS, self.rows))
        if self.deadline and not self._is_anything_wanted:
            self.deadline.repair_at = inf

    def _choose(self, unsent: int, now: float) -> Choice | None:
        head, planner = self.window.head, self._planner
        if (
            not planner.is_under_way
            and unsent
            and (self._run_left > 0 or self.deadline or not self._is_anything_wanted)
        ):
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
            ceil(allowance / framed_bytes / self.copies),
            self.flow.serial_limit - history.serial,
        )
        wire_bytes = self._outbox.add_runs(window.runs(history.serial, window.head, size), self._audience)
        history.record(
            now, window.head, size, wire_bytes // self.copies, self._outbox.pacer.rate_bps / self.copies
        )
        if self._tracer:
            self._tracer.new(now, choice, self.rows, window.head, size)
        self.load.add(size, wire_bytes, now)
        window.head += size
        self._run_left -= size
        return wire_bytes

    def _send_repair(self, choice: Choice, now: float) -> int:
        serial, indices = self.history.serial, choice.indices
        audience = GROUP if self._audience is GROUP else self._address_repair(choice, serial)
        if len(indices) == 1:
            wire_bytes = self._outbox.add_runs(self.window.runs(serial, indices[0], 1), audience)
        else:
            wire_bytes = self._outbox.add_coded(self.window.combine(serial, indices), audience)
        pace_bps = self._outbox.pacer.rate_bps / self.copies
        self.history.record(now, self.window.head, 1, wire_bytes // self.copies, pace_bps, indices)
        if self.deadline:
            self.deadline.charge(choice.targets)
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
        audience = _audience_of(served)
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
        flow, serial = self.flow, self.history.serial
        if self.backlog or serial >= flow.serial_limit:
            flow.wait(serial, self.window.head, now)
        else:
            flow.go_on(now)
        is_insured = self._spares.group and self._spares.uncovered == self.window.head and not self.end
        wait_s = inf if is_insured or self.is_bulk else 0.0
        if self.deadline and not self.end:
            wait_s = self.deadline.wait_s
        self.due = self._prober.pause(None if self.backlog else self.end, wait_s, now)
        if self.deadline and self.deadline.repair_at > now:
            self.due = min(self.due, self.deadline.repair_at)
        if self._is_planned and self._is_anything_wanted and self._planner.due > now:
            self.due = min(self.due, self._planner.due)
