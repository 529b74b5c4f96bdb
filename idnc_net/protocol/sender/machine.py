"""The sender's state machine: gather receivers, serve them in passes, say goodbye.

The driver calls `handle` with feedback; `vacancy` and `fill`, or else `feed`, and then `finish` with the source; and
after any of these, or at `due`, `poll` for the datagrams to send. It carries out `events` in order.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf

from idnc_net.protocol import hashing
from idnc_net.protocol.advice import KEY_ADVICE, Obstacle
from idnc_net.protocol.events import Address, Notice, Read, SenderEvent
from idnc_net.protocol.hashing import Hashes
from idnc_net.protocol.rate.controller import INITIAL_BPS
from idnc_net.protocol.rate.pacer import Pacer
from idnc_net.protocol.results import Outcome, SendResult
from idnc_net.protocol.rivals import CURE
from idnc_net.protocol.sender.admission import ORDER_GAP_S, Admission
from idnc_net.protocol.sender.gathering import Gathering
from idnc_net.protocol.sender.leases import Leases
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.rivalry import Rivalry
from idnc_net.protocol.sender.roster import Member, Roster
from idnc_net.protocol.sender.scheduler import Scheduler
from idnc_net.protocol.sender.steering import Steering
from idnc_net.protocol.sender.stream import Stream
from idnc_net.protocol.sender.tracing import Record, Tracer
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.buffers import Bytes, Train
from idnc_net.protocol.wire.codec import STRANGERS, Codec, read_header
from idnc_net.protocol.wire.messages import (
    Announce,
    Ask,
    Bye,
    Ending,
    Malformed,
    Phase,
    Reason,
    Report,
    Status,
)

_TICK_S = 0.05
_ANNOUNCE_GAP_S = 0.1
_PATIENCE_S = 10.0
# Nothing confirms a goodbye. A receiver that misses them all waits out its timeout.
_BYES, _BYE_GAP_S = 16, 0.005


def _announcement(settings: SenderSettings) -> Announce:
    return Announce(
        name=settings.name,
        filename=settings.filename,
        size=settings.size,
        tag=settings.tag,
        datagram_bytes=settings.standard_bytes,
        heartbeat_ms=round(min(500, max(20, 50 * settings.timeout_s))),
        offers_blake3=hashing.blake3 is not None,
        jumbo_bytes=settings.largest_bytes if settings.largest_bytes > settings.standard_bytes else 0,
        attributes=settings.attributes,
        declared_size=settings.declared_size,
        blocks=settings.blocks,
        offers_unicast=settings.unicast,
        framing=settings.framing,
    )


class Sender:
    def __init__(
        self,
        settings: SenderSettings,
        transfer: int,
        now: float,
        trace: Callable[[Record], None] | None = None,
    ) -> None:
        """`transfer` is 64 random bits. With a key, it must never be used twice."""
        self.events: deque[SenderEvent] = deque()
        self.done = False
        self._settings = settings
        self._dropped: Counter[str] = Counter()
        self._codec = Codec(transfer, settings.key)
        pacer = Pacer(settings.rate_bps or INITIAL_BPS, now)
        self._outbox = Outbox(self._codec, pacer, settings.header_bytes)
        self._roster = Roster(self.events.append, forgets=settings.serve or settings.is_open)
        self._gathering = Gathering(settings, self._roster, self._dropped, now)
        stream = Stream(settings.framing, self._roster, self.events.append, now) if settings.framing else None
        self.scheduler = Scheduler(
            settings, self._roster, self._outbox, Tracer(trace, settings, now) if trace else None, stream
        )
        self._admission = Admission(settings, self._roster, self.scheduler, self.events.append, self._hasten)
        self._rivalry = Rivalry(settings, transfer, self.events.append, now)
        self._leases = Leases(
            settings, self._roster, self._outbox, self.events.append, self.scheduler.reroute, now
        )
        self._steering = Steering(settings, self._roster, self._leases, self._outbox)
        self._announce = _announcement(settings)
        self._tick_at = self._announce_at = self._orders_at = self._began = self._now = now
        self._remind_at = now + _PATIENCE_S
        self._bye: Bye | None = None
        self._byes_left = _BYES
        self._feedback_bytes = 0

    @property
    def due(self) -> float:
        current = self.scheduler.current
        orders_at = self._orders_at if self._roster.has_orders else inf
        return min(self._tick_at, orders_at, current.due if current else inf)

    @property
    def wants_input(self) -> bool:
        if current := self.scheduler.current:
            return current.wants_input
        return self._is_running_on

    @property
    def has_backlog(self) -> bool:
        return self.scheduler.current is not None and self.scheduler.current.backlog > 0

    @property
    def started(self) -> bool:
        return self._admission.has_started

    @property
    def _is_running_on(self) -> bool:
        """The source is read even without a viewer."""
        return self._settings.is_open and self.started and self.scheduler.hashes is None and not self._bye

    @property
    def has_receivers(self) -> bool:
        return any(not member.outcome.is_final for member in self._roster.present())

    def resize(self, datagram_bytes: int, group: str = "", source: str = "") -> None:
        """The driver has a new socket, which takes datagrams of this size, and sends to `group` from `source`."""
        self._leases.group, self._leases.source = group, source
        self._settings = self._admission.settings = replace(self._settings, datagram_bytes=datagram_bytes)
        self._announce = _announcement(self._settings)
        self._gathering.resize(self._settings)
        self.scheduler.resize(self._settings)
        self._rivalry.forget()

    def explain(self, obstacle: Obstacle | None) -> None:
        self._gathering.obstacle = obstacle

    def rest_s(self) -> float:
        """How long the driver may leave its socket unread."""
        return self.scheduler.current.rest_s() if self.scheduler.current else 0.0

    def vacancy(self) -> memoryview:
        """Where the next bytes of the source go, if the sender `wants_input`. It lasts until `fill`."""
        assert self.scheduler.current
        return self.scheduler.current.window.vacancy()

    def fill(self, count: int, now: float) -> None:
        """So many bytes have been read into the latest `vacancy`. They are dropped if their pass has ended."""
        if self.scheduler.current:
            self.scheduler.fill(count, now)

    def feed(self, data: Bytes, now: float) -> None:
        """For a framed stream, if the sender `wants_input`: one message, or up to as many bytes of a pipe."""
        self.scheduler.feed(data, now)

    def finish(self, hashes: Hashes | None, now: float) -> None:
        """The pass has been read to its end. If the source is a pipe, these are the hashes of all of it."""
        self.scheduler.finish(hashes, now)
        self._hasten(now)
        if self.scheduler.hashes and self._settings.size is not None:
            self._rivalry.sha256 = self.scheduler.hashes.sha256

    def prefix_hashed(self, length: int, hashes: Hashes, now: float) -> None:
        if length == self._settings.size:
            self._rivalry.sha256 = hashes.sha256
        self._admission.prefix_hashed(length, hashes, now)

    def overhear(self, datagram: bytes, address: Address, now: float) -> None:
        self._rivalry.overhear(datagram, address, now)

    def start(self, now: float) -> None:
        """Wait for no more receivers."""
        self._gathering.is_cut_short = True
        self._hasten(now)

    def fail(self, cause: str, now: float) -> None:
        self._close(Bye(Ending.FAILED, cause), now)

    def stop(self, now: float) -> None:
        self._close(Bye(Ending.STOPPED, "the sender was stopped"), now)

    def handle(self, datagram: bytes, address: Address, arrived: float) -> None:
        try:
            self._handle(datagram, address, arrived)
        except Malformed as error:
            self._dropped[error.reason] += 1
            if error.reason in KEY_ADVICE and self._dropped[error.reason] == 1:
                fields = {"address": address.host, "cause": KEY_ADVICE[error.reason]}
                self.events.append(Notice("warning", "a receiver cannot join", fields))

    def poll(self, now: float, congested: bool = False) -> Iterator[Train]:
        """The caller takes them all before it calls anything else, since their payloads still lie in the ring.

        While the socket is `congested` the timers run, but no data is made for it.
        """
        if now >= self._tick_at:
            self._tick(now)
        if now >= self._orders_at and self._roster.has_orders:
            self._send_orders(now)
        if current := self.scheduler.current:
            if congested:
                current.due = inf
            else:
                current.poll(now)
        return self._outbox.take()

    def departing(self, now: float) -> None:
        """What `poll` last returned leaves now. The time that it took to make is no part of a round trip."""
        if current := self.scheduler.current:
            current.history.restamp(now)

    def result(self) -> SendResult:
        scheduler, outbox = self.scheduler, self._outbox
        scheduler.refresh()
        return SendResult(
            name=self._settings.name,
            length=scheduler.length,
            sha256=scheduler.hashes.sha256.hex() if scheduler.hashes else None,
            expected=self._settings.receivers,
            receivers=[member.summary() for member in self._roster.present()],
            cause=self._bye.cause if self._bye else "",
            seconds=self._now - self._began if self.started else 0.0,
            passes=scheduler.passes,
            packets=scheduler.packets,
            transmissions=outbox.transmissions,
            coded=outbox.coded,
            plain_transmissions=round(scheduler.plain_transmissions),
            wire_bytes=outbox.wire_bytes,
            feedback_bytes=self._feedback_bytes,
            rate_bps=outbox.pacer.rate_bps,
            limiter=scheduler.last_limiter_name if self._bye else scheduler.limiter_name,
            dropped=dict(self._dropped),
            latest_repair=scheduler.latest_repair(),
            buffer_limited=scheduler.buffer_limited,
            files=self._settings.files,
            unicast_bytes=outbox.unicast_bytes,
        )

    def _send_orders(self, now: float) -> None:
        self._orders_at = now + ORDER_GAP_S
        for orders in self._roster.take_orders():
            self._outbox.add_control(orders)

    def _handle(self, datagram: bytes, address: Address, arrived: float) -> None:
        header, host = read_header(datagram), address.host
        is_stranger = header.kind == Kind.ASK and header.transfer == STRANGERS.transfer
        if not (is_stranger or (header.transfer == self._codec.transfer and header.is_feedback)):
            raise Malformed("other transfer")
        message = (STRANGERS if is_stranger else self._codec).unpack(header, datagram)
        assert isinstance(message, Status | Report | Ask)
        self._feedback_bytes += len(datagram) + self._settings.header_bytes
        if self._bye:
            return
        if isinstance(message, Ask):
            if is_stranger:
                self._leases.answer_stranger(header.subject, message, address, arrived)
            else:
                self._leases.answer(header, message, address, arrived)
            return
        member = self._roster.members.get(header.subject)
        if member is None:
            if isinstance(message, Status) and message.is_inquiry:
                self._roster.turn_away(header.subject, 0, Reason.NONE)
                self._rivalry.on_inquiry(message, host, arrived)
                return
            if isinstance(message, Status) and message.phase > Phase.READY and not message.order:
                return
            member = self._roster.admit(header.subject, host, message.order, arrived)
            self._leases.apply(member.id)
        if header.number <= member.number:
            raise Malformed("stale")
        if isinstance(message, Status):
            self._admission.on_status(member, message, arrived)
        elif message.order == member.order.number and member.outcome is Outcome.RECEIVING:
            self.scheduler.report(member, message, arrived)
        else:
            self._admission.correct(member)
        member.number, member.order_seen, member.host = header.number, message.order, host
        member.heard_at = max(member.heard_at, arrived)

    def _hasten(self, tick_at: float) -> None:
        self._tick_at = min(self._tick_at, tick_at)

    def _tick(self, now: float) -> None:
        self._tick_at = now + _TICK_S
        if self._bye is None:
            self._now = now
            self._admission.check_members(now)
            self._rivalry.judge(self._announce, now)
            self.scheduler.supervise(now)
            if self._settings.unicast:
                self._leases.expire(now)
                self._steering.look(self.scheduler.current, self.scheduler.limiters(), now)
            self._advance(now)
            self._remind(now)
        if self._bye:
            self._say_goodbye(self._bye, now)
            return
        self._rivalry.listen(self.scheduler.current is None)
        self._roster.repeat_unanswered(now)
        if now >= self._announce_at:
            self._announce_at = now + _ANNOUNCE_GAP_S * (2 if self.scheduler.current else 1)
            self._outbox.add_control(self._rivalry.marked(self._announce, now))
            self._roster.remind_the_dismissed()
        for sizer, address in self._gathering.sizers(now, self._outbox.pacer.rate_bps, self._outbox.direct):
            self._outbox.add_control(sizer, only=[address])

    def _advance(self, now: float) -> None:
        """Start the next pass, or close, when the time has come."""
        roster, settings = self._roster, self._settings
        if self.scheduler.current:
            for member in roster.having(Outcome.WAITING):
                self.scheduler.join_late(member, now)
            return
        if self._is_held_back and (settings.serve or not self.started):
            conflict = self._rivalry.judgement.conflict
            if conflict:
                self._gathering.held_at = now
            if conflict and self._gathering.has_run_out(now) and not settings.serve:
                self.fail(f"{conflict}: {CURE}", now)
            return
        if not self.started:
            is_waiting = not settings.is_endless or settings.receivers or settings.wait_s
            if is_waiting and not self._gathering.is_over(now):
                if (reminder := self._gathering.reminder(now)) and not settings.serve:
                    self.events.append(reminder)
                return
            if not (roster.present() or settings.serve or settings.is_endless):
                self.fail(f"no receiver joined within {settings.wait_s:g} s: {self._gathering.advice()}", now)
                return
            if (
                is_waiting
                and any(m.status for m in roster.having(Outcome.JOINING))
                and not roster.having(Outcome.WAITING)
            ):
                return
            self._admission.has_started, self._began = True, now
            self.events += [Read(None)] if settings.size is None else []
        elif (
            not settings.is_open
            and self._gathering.handshaking(now)
            and not any(now - m.joined_at > 2 for m in roster.having(Outcome.WAITING))
        ):
            return
        has_ended = settings.size is None and self.scheduler.hashes is not None
        if (waiting := roster.having(Outcome.WAITING)) and not has_ended:
            self.events += self.scheduler.begin(waiting, now)
            self._orders_at, self._tick_at = now, now + 2 * ORDER_GAP_S
        elif not (settings.serve or self._is_running_on) and not any(
            self._may_come(member, now) for member in roster.present()
        ):
            self._close(Bye(Ending.FINISHED), now)

    @property
    def _is_held_back(self) -> bool:
        """By another transfer of this name, unless every receiver here was told which sender to take."""
        if not self._rivalry.holds_back:
            return False
        waiting = [
            member.status for member in self._roster.having(Outcome.JOINING, Outcome.WAITING) if member.status
        ]
        return not (waiting and all(status.is_pinned for status in waiting))

    def _may_come(self, member: Member, now: float) -> bool:
        """One that was stopped gets as long to restart and resume a file as one that was killed."""
        has_left = member.status is not None and member.status.phase is Phase.LEFT
        is_recent = now - member.heard_at < self._settings.timeout_s
        return member.outcome is Outcome.JOINING or (
            has_left and is_recent and self._settings.size is not None
        )

    def _remind(self, now: float) -> None:
        """Say so when the sender has done its part, and a receiver's output keeps it waiting."""
        current = self.scheduler.current
        if current is None:
            tardy = [member for member in self._roster.having(Outcome.JOINING) if member.status]
        else:
            receiving = self._roster.having(Outcome.RECEIVING) if current.end else []
            tardy = [member for member in receiving if member.row and member.row.next >= current.window.tail]
        if not tardy or self._is_held_back:
            self._remind_at = now + _PATIENCE_S
        elif now >= self._remind_at:
            self._remind_at = now + 6 * _PATIENCE_S
            task = "check and store their copies" if current else "open their outputs"
            names = {"receivers": [member.name for member in tardy]}
            self.events.append(Notice("warning", f"waiting for receivers to {task}", names))

    def _close(self, bye: Bye, now: float) -> None:
        if self._bye:
            return
        self._bye, self._tick_at, self._now = bye, now, now
        for member in self._roster.present():
            if not member.outcome.is_final:
                self.scheduler.withdraw(member)
                member.outcome, member.cause = Outcome.FAILED, bye.cause

    def _say_goodbye(self, bye: Bye, now: float) -> None:
        self._tick_at = now + _BYE_GAP_S
        self._roster.remind_the_dismissed()
        self._send_orders(now)
        self._outbox.add_control(bye)
        self._byes_left -= 1
        self.done = self._byes_left <= 0
