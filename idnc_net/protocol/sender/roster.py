"""Who is in the transfer: joining, leaving, falling silent and coming back.

A receiver is told what to do by a numbered order, which is repeated whenever its feedback shows an older one.
It counts as present only once it has echoed an order, so the path is known to work both ways.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from math import inf

from idnc_net.protocol.blocks.wants import Wants
from idnc_net.protocol.events import Notice
from idnc_net.protocol.results import Outcome, ReceiverSummary
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.wire.bodies import ORDERS_A_DATAGRAM
from idnc_net.protocol.wire.limits import MAX_RECEIVERS, MAX_REMEMBERED
from idnc_net.protocol.wire.messages import Malformed, Order, Orders, Reason, Status, Tally, Verdict
from idnc_net.text import printable

_UNFINISHED = tuple(outcome for outcome in Outcome if outcome.is_final and outcome is not Outcome.VERIFIED)
_UNTOLD = (Reason.NONE, Reason.LATE)  # those who are not dismissed, or who ask until they are told
_REPLACED_AFTER_S = 2.0  # four heartbeats


@dataclass(eq=False, slots=True)
class Member:
    id: int
    host: str
    order: Order
    joined_at: float
    heard_at: float
    number: int = -1
    """Of its latest datagram."""
    order_seen: int = 0
    status: Status | None = None
    """Its latest, once it has echoed an order."""
    outcome: Outcome = Outcome.JOINING
    cause: str = ""
    resume_at: int | None = None
    """Where its next pass begins, once that is settled."""
    wants: Wants | None = None
    """What it needs of that pass, if it stores blocks."""
    packed_wants: bytearray = field(default_factory=bytearray)
    """The pieces that have come so far."""
    knock: Status | None = None
    row: Row | None = None
    last_pass: int = 0
    """The row that it had in its latest pass, and that pass's number."""
    delivered_bytes: int = 0
    resumed_bytes: int = 0
    times_set_aside: int = 0
    blamed_at: float = -inf
    is_restart: bool = False
    live: bool = False
    tally: Tally | None = None
    """The one in its last word."""
    is_direct: bool = False
    """It is served by unicast, or was when it was last heard."""

    @property
    def name(self) -> str:
        return printable(self.status.label) if self.status else self.host

    @property
    def stores_blocks(self) -> bool:
        return self.status is not None and self.status.holding is not None

    @property
    def uses_blake3(self) -> bool:
        return self.status is not None and self.status.uses_blake3

    def summary(self) -> ReceiverSummary:
        row, status, tally = self.row, self.status, self.tally or (self.row.tally if self.row else None)
        return ReceiverSummary(
            id=f"{self.id:016x}",
            name=self.name,
            address=self.host,
            outcome=self.outcome,
            cause=self.cause,
            delivered_bytes=self.delivered_bytes,
            resumed_bytes=self.resumed_bytes,
            loss=max(0.0, 1 - row.received / row.offered) if row and row.offered else 0.0,
            rtt_s=row.path.rtt_s if row else 0.0,
            datagram_bytes=status.datagram_bytes if status else 0,
            live=self.live,
            buffer_bytes=status.buffer_bytes if status else 0,
            via="unicast" if self.is_direct else "multicast",
            delay_s=tally.wait_us / 1e6 + min(row.path.floor_s, row.path.rtt_s) / 2
            if tally and row
            else None,
            repaired=tally.repaired if tally else 0,
            skipped=tally.skipped if tally else 0,
        )


class Roster:
    def __init__(self, notify: Callable[[Notice], None], forgets: bool) -> None:
        self.members: dict[int, Member] = {}
        self._notify, self._forgets = notify, forgets
        self._unsent: dict[int, Order] = {}
        self._turns = count(step=ORDERS_A_DATAGRAM)

    def having(self, *outcomes: Outcome) -> list[Member]:
        return [member for member in self.members.values() if member.outcome in outcomes]

    def present(self) -> list[Member]:
        return [member for member in self.members.values() if member.status]

    def admit(self, receiver: int, host: str, order_seen: int, now: float) -> Member:
        if order_seen >> 31:
            raise Malformed("out of range")
        is_crowded = len(self.members) >= min(MAX_REMEMBERED, MAX_RECEIVERS)
        finished = (
            [member for member in self.members.values() if member.outcome.is_final] if is_crowded else []
        )
        if self._forgets and finished and len(self.members) >= MAX_REMEMBERED:
            del self.members[finished.pop(0).id]
        if len(self.members) >= min(MAX_REMEMBERED, MAX_RECEIVERS + len(finished)):
            self.turn_away(receiver, order_seen, Reason.FULL)
            raise Malformed("too many receivers")
        self.members[receiver] = Member(
            receiver, host, Order(receiver, order_seen + 1, Verdict.WAIT), now, now
        )
        return self.members[receiver]

    def turn_away(self, receiver: int, order_seen: int, reason: Reason) -> None:
        """Answer once, and remember nothing."""
        if len(self._unsent) < MAX_RECEIVERS:
            self._unsent[receiver] = Order(receiver, order_seen + 1, Verdict.REFUSED, reason)

    def command(self, member: Member, outcome: Outcome, order: Order) -> None:
        member.outcome, member.order = outcome, replace(order, number=member.order.number + 1)
        member.packed_wants = bytearray()
        self.repeat(member)

    def hold(self, member: Member) -> None:
        """Have it say afresh what it holds and what reaches it, for a later pass."""
        member.resume_at, member.wants, member.tally, member.cause = None, None, None, ""
        self.command(member, Outcome.JOINING, Order(member.id, 0, Verdict.WAIT))

    def conclude(
        self, member: Member, outcome: Outcome, cause: str = "", reason: Reason = Reason.NONE
    ) -> None:
        member.cause = printable(cause)
        is_done = outcome in (Outcome.VERIFIED, Outcome.GAPS)
        self.command(
            member, outcome, Order(member.id, 0, Verdict.DONE if is_done else Verdict.REFUSED, reason)
        )
        self.tell(
            member,
            "receiver ended with gaps" if outcome is Outcome.GAPS else f"receiver {outcome}",
            warn=outcome not in (Outcome.VERIFIED, Outcome.LEFT),
            **({"cause": member.cause} if cause else {}),
        )

    def tell(self, member: Member, message: str, warn: bool = False, **fields: object) -> None:
        about = {"receiver": member.name, "address": member.host, **fields}
        self._notify(Notice("warning" if warn else "info", message, about))

    def repeat(self, member: Member) -> None:
        self._unsent[member.id] = member.order

    def repeat_unanswered(self, now: float) -> None:
        for member in self.members.values():
            is_behind = member.order_seen != member.order.number and not member.outcome.is_final
            if is_behind and now - member.heard_at < 1:
                self.repeat(member)

    def remind_the_dismissed(self) -> None:
        """A receiver whose feedback is cut cannot ask, so it is told unasked, a datagram's worth at a time."""
        dismissed = [member for member in self.members.values() if member.order.reason not in _UNTOLD]
        turn = next(self._turns)
        for position in range(turn, turn + min(len(dismissed), ORDERS_A_DATAGRAM)):
            self.repeat(dismissed[position % len(dismissed)])

    @property
    def has_orders(self) -> bool:
        return bool(self._unsent)

    def take_orders(self) -> Iterator[Orders]:
        orders, self._unsent = list(self._unsent.values()), {}
        for at in range(0, len(orders), ORDERS_A_DATAGRAM):
            yield Orders(orders[at : at + ORDERS_A_DATAGRAM])

    def restarts(self, now: float) -> Iterator[tuple[Member, Member]]:
        """Each receiver that went quiet unfinished, with the one that then came from its host for its output."""
        gone = [
            member
            for member in self.members.values()
            if (now - member.heard_at > _REPLACED_AFTER_S or member.outcome in _UNFINISHED)
            and member.status
            and member.outcome is not Outcome.VERIFIED
        ]
        for new in self.having(Outcome.WAITING, Outcome.RECEIVING, Outcome.VERIFIED) if gone else ():
            old = None if new.is_restart else next((old for old in gone if _succeeds(new, old)), None)
            if old:
                gone.remove(old)
                new.is_restart = True
                yield old, new


def _succeeds(new: Member, old: Member) -> bool:
    assert new.status and old.status
    return (new.host, new.status.identity) == (old.host, old.status.identity) and new.joined_at > old.heard_at
