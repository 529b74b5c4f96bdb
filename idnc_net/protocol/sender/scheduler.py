"""Puts receivers into passes and takes them out again.

Invariant: `current` is a pass exactly while some receiver is RECEIVING.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count, takewhile
from math import prod

from idnc_net.protocol.advice import BUFFER_ADVICE
from idnc_net.protocol.blocks.composer import Plan
from idnc_net.protocol.events import Notice, Read
from idnc_net.protocol.hashing import Hashes
from idnc_net.protocol.results import Outcome, Repair
from idnc_net.protocol.sender.blame import Blame, Finding
from idnc_net.protocol.sender.cargo import Cargo
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.passes import Pass
from idnc_net.protocol.sender.roster import Member, Roster
from idnc_net.protocol.sender.stream import Stream
from idnc_net.protocol.sender.tracing import Tracer
from idnc_net.protocol.sender.window import Window
from idnc_net.protocol.settings import IPV6_HEADER_BYTES, SenderSettings
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.limits import MAX_WINDOW, MIN_DATAGRAM, held_by_socket
from idnc_net.protocol.wire.messages import Control, End, Order, Reason, Report, Status, Verdict

_SLOW_PERIODS = 3  # seconds below --min-rate before a receiver is set aside
_REMINDER_S = 30.0
_BLACK_HOLE_TRANSMISSIONS = 50  # in a row: chance would not lose so many while the probes arrive
_MOST_SET_ASIDES = 3


def plain_cost(erasures: Sequence[float]) -> float:
    """The expected transmissions of a packet that is repeated until everyone has it."""
    unfinished = (1 - prod(1 - min(0.99, erasure) ** tries for erasure in erasures) for tries in count())
    return sum(takewhile(lambda chance: chance > 1e-4, unfinished))


def agrees(status: Status, hashes: Hashes | None) -> bool:
    return hashes is not None and status.digest == (hashes.blake3 if status.uses_blake3 else hashes.sha256)


class Scheduler:
    def __init__(
        self,
        settings: SenderSettings,
        roster: Roster,
        outbox: Outbox,
        tracer: Tracer | None,
        stream: Stream | None,
    ) -> None:
        self.stream = stream
        self.current: Pass | None = None
        self.passes = self.packets = 0
        self.plain_transmissions = 0.0
        self.length = settings.declared_size if settings.size is None else settings.size
        self.hashes: Hashes | None = None
        self.limiter_name: str | None = None
        self.last_limiter_name: str | None = None
        self.buffer_limited = False
        self._settings, self._roster, self._outbox, self._tracer = settings, roster, outbox, tracer
        self._blame: Blame | None = None
        self._cargo: Cargo | None = None
        """Of the latest pass, unless the source is a pipe."""
        self._roots: dict[bool, bytes] = {}
        """By whether the blocks are hashed with BLAKE3."""
        self._members: list[Member] = []
        self._first = self._serial = settings.first_number
        self._packets_before, self._plain_before = 0, 0.0

    def resize(self, settings: SenderSettings) -> None:
        """Later passes take their largest datagram from these."""
        self._settings = settings

    def begin(self, members: Sequence[Member], now: float) -> list[Notice | Read]:
        """Start a pass for these receivers, or for those of them that can share one."""
        self._cargo = cargo = None if self._settings.size is None else Cargo(self._settings, members)
        members, offset = (cargo.members, cargo.first_position) if cargo else (members, 0)
        offset, crc = (self.stream.length, self.stream.crc) if self.stream else (offset, 0)
        sizes = list(map(self._largest_for, members))
        payload_bytes = self._outbox.codec.payload_bytes(min(self._settings.largest_bytes, *sizes))
        window = Window(self._first, offset, payload_bytes, is_pipe=cargo is None, crc=crc)
        self.current = Pass(self._settings, window, self._serial, self._outbox, self._tracer, now)
        self._blame, self._members = Blame(self.current, self._settings.min_rate_bps, now), []
        self.passes += 1
        self._packets_before, self._plain_before = self.packets, self.plain_transmissions
        if self._tracer:
            self._tracer.begin_pass(now, self._first, offset, payload_bytes)
        for member in members:
            if self.stream:
                self._begin_here(member, offset)
            index, skip = window.place_of(cargo.board(member) if cargo else offset)
            self._add(self.current, member, index, skip, len(members), now)
        fields = {
            "receivers": [member.name for member in members],
            "expected": self._settings.receivers,
            "offset": offset,
            "carries": cargo.description if cargo else "data",
        }
        return [Notice("info", f"pass {self.passes} begins", fields), *([Read(cargo.plan)] if cargo else [])]

    def join_late(self, member: Member, now: float) -> bool:
        """Add a receiver that stores blocks to the running pass, if that can be done and it has not been in it."""
        current, cargo, status = self.current, self._cargo, member.status
        if not (current and cargo and status) or member.last_pass == self.passes or self._settings.lockstep:
            return False
        window = current.window
        if self._outbox.codec.payload_bytes(self._largest_for(member)) < window.payload_bytes:
            return False
        if (position := cargo.board_late(member, window.offset_of(window.head))) is None:
            return False
        self._add(current, member, *window.place_of(position), len(current.rows) + 1, now)
        self._roster.tell(member, "receiver joins the running pass")
        return True

    def join_live(self, member: Member, now: float) -> bool:
        """Add a receiver to a running pipe from the next byte read, if that can be done."""
        current, status = self.current, member.status
        if current is None or current.end or status is None:
            return False
        current.window.shrink(self._outbox.codec.payload_bytes(self._largest_for(member)))
        self._begin_here(member, current.window.offset)
        self._add(current, member, current.window.tail, 0, len(current.rows) + 1, now)
        return True

    @staticmethod
    def _begin_here(member: Member, offset: int) -> None:
        """One that comes back has seen the start, if it had then."""
        member.resume_at, member.live = offset, member.live if member.row else offset > 0

    def feed(self, data: Bytes, now: float) -> None:
        assert self.stream
        current = self.current
        self.stream.feed(data, current.window if current else None, now)
        if current and current.deadline:
            current.deadline.note_read(now)
        if current and self._tracer:
            self._tracer.read(now, current.window.tail)

    def fill(self, count: int, now: float) -> None:
        assert self.current
        self.current.window.fill(count)
        if self._cargo:
            self._cargo.release(self.current.window.offset_of(self.current.flow.base))
            self._note_seal(self._cargo.plan)
        if self._tracer:
            self._tracer.read(now, self.current.window.tail)

    def finish(self, hashes: Hashes | None, now: float) -> None:
        """Only a pipe's hashes are given. Those of a file are in the plan, if the pass has come to know them."""
        if self.stream:
            self.length, self.hashes = self.stream.length, hashes
        if self.current is None:
            return
        window, root = self.current.window, None
        window.flush()
        if self._tracer:
            self._tracer.read(now, window.tail)
        if self._cargo:
            plan = self._cargo.plan
            self._note_seal(plan)
            hashes, root = plan.hashes, plan.seal and plan.seal.root
        else:
            self.length, self.hashes = window.offset, hashes
        sha256, blake3 = hashes or (bytes(32), None)
        self.current.end = End(self.current.first, self.length or 0, window.crc, sha256, blake3, root or None)

    def reroute(self, member: Member) -> None:
        if self.current and member.row in self.current.rows:
            self.current.reroute(member.row, self._outbox.direct.get(member.id))

    def limiters(self) -> list[Member]:
        findings = self._blame.findings if self._blame else {}
        return [member for member in self._roster.having(Outcome.RECEIVING) if member.row in findings]

    def say(self, message: Control) -> None:
        self._outbox.add_control(message)

    def report(self, member: Member, report: Report, arrived: float) -> None:
        assert self.current and member.row
        self.current.report(member.row, report, arrived)

    def confirm(self, member: Member, status: Status) -> None:
        if status.tally and status.tally.skipped and self._settings.latency_s:
            self.dismiss(member, Outcome.GAPS, status.cause)
            return
        if status.holding:
            is_sound = status.digest == self._roots.get(status.uses_blake3)
        else:
            is_sound = member.live or agrees(status, self.hashes)
        if is_sound and status.length == self.length:
            if self._tracer and self.current and member.row and member.outcome is Outcome.RECEIVING:
                member.row.next = self.current.window.head
                self._tracer.report(member.heard_at, member.row)
            self.dismiss(member, Outcome.VERIFIED)
            member.delivered_bytes = status.length
        elif member.outcome is not Outcome.FAILED:
            self.dismiss(member, Outcome.FAILED, "it confirmed another length or hash than the one sent")

    def dismiss(
        self, member: Member, outcome: Outcome, cause: str = "", reason: Reason = Reason.NONE
    ) -> None:
        self.withdraw(member)
        self._roster.conclude(member, outcome, cause, reason)

    def withdraw(self, member: Member) -> None:
        """Take it out of the pass, if it is in one. The caller gives it its next state."""
        current = self.current
        if current is None or member.row not in current.rows:
            return
        self._note_progress(current, member)
        current.remove(member.row)
        if not current.rows:
            self.refresh()
            # A receiver that missed its dismissal has no room for indices this far on, and so takes none.
            starts = [other.row.start for other in self._members if other.row]
            self._first = max([current.window.head, *starts]) + 2 * MAX_WINDOW
            if current.deadline:  # a viewer would leap that far, and count it all as skipped
                self._first = current.window.tail
            self._serial = current.history.serial
            self.current = self._blame = self.limiter_name = None

    def refresh(self) -> None:
        """Bring the figures that only a summary needs up to date."""
        if current := self.current:
            for member in self._roster.having(Outcome.RECEIVING):
                self._note_progress(current, member)
            sent = current.window.head - current.first
            self.packets = self._packets_before + sent
            losses = [member.summary().loss for member in self._members if member.outcome is not Outcome.LOST]
            self.plain_transmissions = self._plain_before + sent * plain_cost(losses or [0.0])

    def latest_repair(self) -> Repair | None:
        current = self.current
        if current is None or (choice := current.last_repair) is None or choice.situation is None:
            return None
        names = {member.row: member.name for member in self._members}
        packets = [index - current.first + 1 for index in choice.indices]
        return Repair(
            choice.low - current.first + 1, choice.situation.matrix, [names[r] for r in current.rows], packets
        )

    def supervise(self, now: float) -> None:
        """Name the receivers that limit the rate, and set aside those that cannot keep up."""
        blame = self._blame
        if self.current and self.current.deadline and self.stream:  # no viewer holds another back
            self._members = self._roster.having(Outcome.RECEIVING)
            self.stream.supervise(self.current, now)
            return
        if blame is None or not blame.sample(now):
            return
        self._members = [m for m in self._members if not (m.live and m.outcome.is_final)]
        receiving = [(member, member.row) for member in self._roster.having(Outcome.RECEIVING) if member.row]
        named = [(m, blame.findings[row]) for m, row in receiving if row in blame.findings]
        named = sorted((pair for pair in named if pair[1].periods > 1), key=lambda pair: pair[1].goodput_bps)
        self.limiter_name = named[0][0].name if named else None
        self.last_limiter_name = self.limiter_name or self.last_limiter_name
        for member, finding in named:
            self._on_finding(member, finding, has_others=len(blame.findings) < len(receiving), now=now)
        for member, row in receiving:
            is_starved = (
                row.unanswered >= _BLACK_HOLE_TRANSMISSIONS
                and now - row.fed_at > self._settings.timeout_s / 2
            )
            if is_starved and member.heard_at > now - 1 and member.outcome is Outcome.RECEIVING:
                cause = "only small datagrams reach it: check the MTU along its path"
                self._set_aside(member, Reason.BLACK_HOLE, cause)
            elif row is blame.small_buffer and member.status and not self.buffer_limited:
                self.buffer_limited, granted = True, member.status.buffer_bytes or None
                message = "small socket buffers limit the rate"
                self._roster.tell(member, message, warn=True, buffer_bytes=granted, advice=BUFFER_ADVICE)

    def _on_finding(self, member: Member, finding: Finding, has_others: bool, now: float) -> None:
        if now - member.blamed_at > _REMINDER_S:
            member.blamed_at, goodput = now, f"{finding.goodput_bps / 1e6:.1f} Mbit/s"
            self._roster.tell(member, "a receiver limits the rate", True, cause=finding.why, goodput=goodput)
        is_too_slow = finding.is_decisive and finding.goodput_bps < (self._settings.min_rate_bps or 0)
        if (
            is_too_slow
            and finding.periods >= _SLOW_PERIODS
            and has_others
            and member.times_set_aside < _MOST_SET_ASIDES
        ):
            self._set_aside(member, Reason.SLOW, f"it held the rate below --min-rate: {finding.why}")

    def _set_aside(self, member: Member, reason: Reason, cause: str) -> None:
        member.times_set_aside += 1
        if self._settings.size is None or member.times_set_aside > _MOST_SET_ASIDES:
            self.dismiss(member, Outcome.FAILED, cause, reason)
        else:
            self.withdraw(member)
            self._roster.hold(member)
            self._roster.tell(member, "receiver set aside for a later pass", warn=True, cause=cause)

    def _add(self, current: Pass, member: Member, index: int, skip: int, group_size: int, now: float) -> None:
        assert member.status
        member.row = current.add(
            index,
            held_by_socket(member.status.buffer_packets, current.window.payload_bytes),
            self._outbox.direct.get(member.id),
            now,
        )
        self._members.append(member)
        member.last_pass = self.passes
        order = Order(
            member.id,
            0,
            Verdict.GO,
            slot=member.row.slot,
            group_size=group_size,
            first=current.first,
            index=index,
            skip=skip,
            offset=member.resume_at or 0,
            crc=current.window.crc,
            payload_bytes=current.window.payload_bytes,
            live=member.live,
            keep=self._settings.keep,
            tell_kept=self._settings.policy.needs_kept,
            records=self._cargo is not None and self._cargo.has_records,
        )
        self._roster.command(member, Outcome.RECEIVING, order)
        if self._tracer:
            self._tracer.join(now, member.row, member.name)

    def _largest_for(self, member: Member) -> int:
        """IPv6 has the longer header, and the kernel would cut a datagram in two that was sized for IPv4."""
        assert member.status
        longer_by = IPV6_HEADER_BYTES - self._settings.header_bytes if ":" in member.host else 0
        return max(MIN_DATAGRAM, min(member.status.datagram_bytes, self._settings.largest_bytes - longer_by))

    def _note_seal(self, plan: Plan) -> None:
        if plan.seal:
            self.hashes, self._roots[plan.uses_blake3] = plan.hashes, plan.seal.root

    def _note_progress(self, current: Pass, member: Member) -> None:
        if member.row in current.rows and member.row.next > member.row.start:
            position = current.window.offset_of(member.row.next)
            member.delivered_bytes = self._cargo.progress(member, position) if self._cargo else position
