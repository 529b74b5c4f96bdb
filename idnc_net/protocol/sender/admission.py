"""What the sender makes of each receiver's STATUS or silence: who is ready for a pass, and who has left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from idnc_net.protocol import hashing
from idnc_net.protocol.advice import NO_FRAMES, NO_TREES
from idnc_net.protocol.blocks.wants import most_packed_bytes, unpack_wants
from idnc_net.protocol.events import HashPrefix, SenderEvent
from idnc_net.protocol.hashing import Hashes
from idnc_net.protocol.results import Outcome
from idnc_net.protocol.sender.roster import Member, Roster
from idnc_net.protocol.sender.scheduler import Scheduler, agrees
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.messages import Bye, Ending, Holding, Orders, Phase, Reason, Status, Verdict

ORDER_GAP_S = 0.005
"""Orders given within this time share datagrams."""

_REFUSAL_BYES = 3
_CONFIRMED = (Outcome.VERIFIED, Outcome.GAPS)


class Admission:
    def __init__(
        self,
        settings: SenderSettings,
        roster: Roster,
        scheduler: Scheduler,
        emit: Callable[[SenderEvent], None],
        hasten: Callable[[float], None],
    ) -> None:
        """`hasten` asks the sender to look at its receivers again by that time."""
        self.settings, self.has_started = settings, False
        self._roster, self._scheduler, self._emit, self._hasten = roster, scheduler, emit, hasten
        self._hashing: set[int] = set()

    def prefix_hashed(self, length: int, hashes: Hashes, now: float) -> None:
        self._hashing.discard(length)
        for member in self._roster.having(Outcome.JOINING):
            status = member.status
            if not status or status.phase is not Phase.READY or status.order != member.order.number:
                continue
            if status.length == length and not status.holding:
                if not agrees(status, hashes):
                    self._roster.tell(
                        member, "its partial copy differs from the file, so it starts over", True
                    )
                self._enqueue(member, length if agrees(status, hashes) else 0, now)

    def correct(self, member: Member) -> None:
        """Its feedback shows that it has not had its latest order."""
        if member.outcome is Outcome.LOST and (self.settings.size is not None or self.settings.latency_s):
            self._roster.tell(member, "receiver is back")
            self._roster.hold(member)
        self._roster.repeat(member)

    def on_status(self, member: Member, status: Status, now: float) -> None:
        if status.holding:
            member.resumed_bytes = min(
                max(member.resumed_bytes, status.holding.found_bytes), self.settings.size or 0
            )
        if status.phase > Phase.READY and not member.outcome.is_final:
            member.tally = status.tally
        if status.phase is Phase.KNOCKING:
            member.knock = status
        is_too_old = (self._is_tree or self.settings.framing) and not status.reads_records
        if is_too_old and (status.order or member.outcome.is_final):
            self._turn_away_the_plain(member, status, now)
        elif status.phase is Phase.VERIFIED and member.outcome not in _CONFIRMED and member.row:
            self._scheduler.confirm(member, status)
            if (
                self._scheduler.current is None
            ):  # a tick walks the whole roster, so only the last one earns it
                self._hasten(now)
        elif member.outcome.is_final:
            self.correct(member)
        elif status.phase is Phase.LEFT and not (self.has_started and member.status):
            self._forget(member, "receiver left")
        elif status.phase > Phase.VERIFIED:
            member.status = status
            is_free_to_go = status.phase is Phase.LEFT and self.settings.is_open
            self._scheduler.dismiss(member, Outcome.LEFT if is_free_to_go else Outcome.FAILED, status.cause)
            self._hasten(now)
        elif status.order != member.order.number:
            self.correct(member)
            self._hasten(now + ORDER_GAP_S)
        elif member.outcome is Outcome.RECEIVING and status.holding:  # it has had its part, and needs more
            self._scheduler.withdraw(member)
            member.outcome, member.wants, member.joined_at = Outcome.JOINING, None, now
            self.on_status(member, status, now)
        elif member.outcome is Outcome.JOINING:
            is_new, member.status = member.status is None, status
            if is_new:
                self._roster.tell(member, "receiver joined", buffer_bytes=status.buffer_bytes or None)
                if member.is_direct:
                    self._roster.tell(
                        member, "receiver is served by unicast", cause="multicast does not reach it"
                    )
            if status.phase is Phase.READY and status.datagram_bytes:
                self._on_ready(member, status, now)

    @property
    def _is_tree(self) -> bool:
        return self.settings.blocks is not None and self.settings.blocks.is_tree

    def _turn_away_the_plain(self, member: Member, status: Status, now: float) -> None:
        """No order can give version 0.1.0 this reason, but a goodbye can, once it has joined. All of them hear it."""
        member.status, cause = status, NO_TREES if self._is_tree else NO_FRAMES
        for other in dict.fromkeys([member, *self._roster.having(Outcome.JOINING)]):
            latest = other.status or other.knock
            if latest and not latest.reads_records:
                self._scheduler.say(Orders([other.order]))
                if not other.outcome.is_final:
                    other.status, other.outcome, other.cause = latest, Outcome.FAILED, cause
                    self._roster.tell(other, "receiver failed", warn=True, cause=cause)
        for _ in range(_REFUSAL_BYES):
            self._scheduler.say(Bye(Ending.FAILED, cause, is_for_plain=True))
        self._hasten(now)

    def _on_ready(self, member: Member, status: Status, now: float) -> None:
        size = self.settings.size
        is_news = (
            status.length not in self._hashing
            and not member.packed_wants
            and member.order.verdict is Verdict.WAIT
        )
        if status.datagram_bytes < self.settings.standard_bytes and is_news:
            advice = "larger ones vanish on the way, so smaller ones are used: check the MTU along its path"
            self._roster.tell(
                member,
                "only small datagrams reach a receiver",
                True,
                largest=status.datagram_bytes,
                advice=advice,
            )
        if status.holding:
            self._on_wants(member, status, status.holding, now)
        elif self._is_tree:
            self._scheduler.dismiss(member, Outcome.FAILED, "its output cannot take a tree")
        elif size is None and self.has_started:
            self._on_latecomer(member, status, now)
        elif size is None or not 0 < status.length <= size:
            self._enqueue(member, 0, now)
        elif status.length not in self._hashing and len(self._hashing) < 64:
            self._hashing.add(status.length)
            self._emit(HashPrefix(status.length))

    def _on_latecomer(self, member: Member, status: Status, now: float) -> None:
        """To a pipe."""
        scheduler, is_open = self._scheduler, self.settings.is_open
        would_join = status.live or (
            is_open and scheduler.stream and (member.row or not scheduler.stream.length)
        )
        if would_join and is_open and scheduler.current is None and scheduler.hashes is None:
            self._enqueue(member, 0, now)
        elif not (would_join and scheduler.join_live(member, now)):
            self._roster.conclude(member, Outcome.REFUSED, "it came after the pipe had begun", Reason.LATE)

    def _on_wants(self, member: Member, status: Status, holding: Holding, now: float) -> None:
        """They come a piece at a time, and the order says how far they have come."""
        packed, count = member.packed_wants, self.settings.block_count
        is_apt = self.settings.blocks and (hashing.blake3 or not status.uses_blake3)
        if is_apt and holding.wants_bytes <= most_packed_bytes(count):
            if holding.at == len(packed):
                packed += holding.piece
            if len(packed) < holding.wants_bytes:
                member.order, member.joined_at = replace(member.order, wants_at=len(packed)), now
                self._roster.repeat(member)
                return
            member.wants = unpack_wants(bytes(packed), count)
        if member.wants is None:
            self._scheduler.dismiss(
                member, Outcome.FAILED, "it asked for blocks that the source does not have"
            )
        else:
            self._enqueue(member, min(status.length, self.settings.size or 0), now)

    def _enqueue(self, member: Member, held_bytes: int, now: float) -> None:
        member.outcome, member.delivered_bytes = Outcome.WAITING, held_bytes
        member.resume_at = 0 if member.wants else held_bytes
        if member.row is None:
            member.resumed_bytes = held_bytes
        scheduler = self._scheduler
        is_done_with_it = member.last_pass == scheduler.passes and member.order.verdict is Verdict.GO
        if scheduler.current and not (is_done_with_it or scheduler.join_late(member, now)):
            self._roster.tell(member, "receiver waits for the next pass", has_bytes=held_bytes)
        self._hasten(now + ORDER_GAP_S)

    def _forget(self, member: Member, message: str) -> None:
        self._scheduler.withdraw(member)
        del self._roster.members[member.id]
        if member.status:
            self._roster.tell(member, message)

    def check_members(self, now: float) -> None:
        timeout_s = self.settings.timeout_s
        if self.settings.size is not None or not self.has_started:
            for old, new in list(self._roster.restarts(now)):
                new.times_set_aside = old.times_set_aside
                self._forget(old, "receiver restarted")
        for member in [m for m in self._roster.members.values() if now - m.heard_at > timeout_s]:
            if member.outcome.is_final:
                continue
            if self.has_started and member.status:
                self._scheduler.dismiss(member, Outcome.LOST, f"silent for {timeout_s:g} s", Reason.UNHEARD)
            else:
                self._forget(member, "receiver fell silent before the start")
