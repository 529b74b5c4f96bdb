"""Other senders that offer a transfer under the same name. Senders and receivers both watch for them.

An announcement proves nothing, since it may be a replay. A rival counts only once it has answered an inquiry, which
is a knock under an id that was never used before. It stops counting when it says goodbye or falls silent.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count
from math import inf

from idnc_net.protocol.events import Address, Notice
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.codec import Codec, Header
from idnc_net.protocol.wire.limits import MAX_CANDIDATES
from idnc_net.protocol.wire.messages import Announce, Bye, Ending, Malformed, Orders, Phase, Status, Verdict
from idnc_net.protocol.wire.sealing import Key
from idnc_net.text import printable

KINDS = (Kind.ANNOUNCE, Kind.ORDERS, Kind.BYE)
"""All that need be heard of another transfer."""
CURE = "stop one of them, or give it another --name"

_GRACE_S = 1.0  # the most that a rival which never answers can delay a transfer: some ten inquiries
_RECENT_S = 0.35  # more than the gap between two announcements
_GONE_AFTER = 15  # of our own transfer's announcements, so that an outage of ours ends no conflict
_REMINDER_S = 1.0


class Likeness(Enum):
    SAME = auto()
    UNHASHED = auto()
    """The hashes will tell, once both are announced."""
    UNKNOWABLE = auto()
    """Only the tags differ, and a sender of the first release announces no hash."""
    DIFFERENT = auto()
    """Or one is a pipe, whose content nobody knows ahead."""


def compare(one: Announce, other: Announce) -> Likeness:
    if one.size is None or one.size != other.size:
        return Likeness.DIFFERENT
    if not (one.comparison and other.comparison):
        return Likeness.SAME if one.tag == other.tag or not one.size else Likeness.UNKNOWABLE
    if not (one.comparison.sha256 and other.comparison.sha256):
        return Likeness.UNHASHED
    return Likeness.SAME if one.comparison.sha256 == other.comparison.sha256 else Likeness.DIFFERENT


@dataclass(slots=True)
class Offer:
    codec: Codec
    inquirer: int
    announce: Announce
    address: Address
    number: int = -1
    heard_at: float = -inf
    asked_at: float = -inf
    proven_at: float = inf
    missed: int = 0
    is_told: bool = False


@dataclass(frozen=True, slots=True)
class Judgement:
    is_pending: bool = False
    """It is too early to say that there is no conflict."""
    conflict: str = ""
    """In words, if there is one."""
    preferred: int | None = None
    """Of transfers that cannot be compared, the one that all receivers take, unless it is their own."""


class Rivals:
    def __init__(
        self,
        key: Key | None,
        first_id: int,
        send: Callable[[bytes, Address], None],
        notify: Callable[[Notice], None],
    ) -> None:
        """Inquiries take their ids from `first_id` on, which is random."""
        self._key, self._send, self._notify = key, send, notify
        self._ids, self._numbers = count(first_id), count(1)
        self._offers: dict[int, Offer] = {}
        self._transfer, self._name, self._since = -1, "", -inf
        self._had_conflict = False
        self.has_given_up = False
        """A rival has ended a conflict by failing, which is not somebody's choice between the two."""

    def side_with(self, transfer: int, name: str, now: float) -> None:
        """From now on this is our own transfer, with which the others are compared."""
        self._transfer, self._name, self._since, self._had_conflict = transfer, name, now, False
        self.has_given_up = False
        self._offers = {t: offer for t, offer in self._offers.items() if now - offer.heard_at < _GRACE_S}

    def forget(self) -> None:
        """Nothing will be heard for a while."""
        self._offers.clear()
        self._had_conflict = False

    def hear(self, header: Header, datagram: bytes, address: Address, now: float) -> None:
        """Take a datagram of one of the `KINDS`, of our own transfer too."""
        offer = self._offers.get(header.transfer)
        if header.number <= offer.number if offer else header.kind != Kind.ANNOUNCE:
            return
        inquirer = offer.inquirer if offer else next(self._ids) % (1 << 64)
        codec = offer.codec if offer else Codec(header.transfer, self._key, inquirer)
        with suppress(Malformed):
            match codec.unpack(header, datagram):
                case Announce() as announce:
                    offer = offer or self._add(Offer(codec, inquirer, announce, address))
                    offer.announce, offer.address = announce, address
                    if header.transfer == self._transfer:
                        self._age()
                case Orders(orders) if offer:
                    for order in orders:
                        offer.proven_at = min(offer.proven_at, now)
                        if (
                            order.verdict is Verdict.WAIT
                        ):  # the first release takes an inquirer for a receiver
                            self._say(offer, Status(0, Phase.LEFT, bytes(8), ""))
                case Bye(ending) if offer:
                    self.has_given_up |= ending is Ending.FAILED and offer.is_told and self._had_conflict
                    del self._offers[header.transfer]
            if offer:
                offer.number, offer.heard_at, offer.missed = header.number, now, 0

    def own_announce(self) -> Announce | None:
        """The latest that was heard."""
        return own.announce if (own := self._offers.get(self._transfer)) else None

    def any_heard(self) -> bool:
        return bool(self._namesakes())

    def any_alive(self, now: float) -> bool:
        return any(o.proven_at <= now < o.heard_at + _RECENT_S for o in self._namesakes())

    def judge(self, announce: Announce, now: float) -> Judgement:
        """Compare our own transfer with each rival, and ask them for what is missing."""
        own, is_pending, conflict, doubtful = self._offers.get(self._transfer), False, "", []
        for rival in self._namesakes():
            likeness = compare(announce, rival.announce)
            if likeness is Likeness.SAME:
                continue
            if rival.proven_at > now:
                if rival.heard_at > rival.asked_at:
                    self._ask(rival, announce, "", now)
                is_pending |= now < min(self._since + _GRACE_S, rival.heard_at + _RECENT_S)
            elif own is None or own.heard_at <= rival.proven_at:  # it may be the restart of our own sender
                is_pending = True
            else:
                words = self._confront(own, rival, likeness, now)
                is_pending |= likeness is Likeness.UNHASHED
                conflict = words if likeness is Likeness.DIFFERENT else conflict
                doubtful += [own, rival] * (likeness is Likeness.UNKNOWABLE)
        if self._had_conflict and not (conflict or is_pending):
            self._notify(Notice("info", "the other sender has gone"))
        self._had_conflict = bool(conflict) or (self._had_conflict and is_pending)
        best = max(doubtful, key=lambda o: (o.announce.comparison is not None, o.announce.tag), default=own)
        return Judgement(is_pending, conflict, best.codec.transfer if best and best is not own else None)

    def _confront(self, own: Offer, rival: Offer, likeness: Likeness, now: float) -> str:
        """Tell the user and both senders, or ask for their hashes. Returns what is wrong, in words."""
        words = "" if likeness is Likeness.UNHASHED else _in_words(own, rival, likeness)
        if is_news := bool(words) and not rival.is_told:
            rival.is_told = True
            self._notify(Notice("warning", f"{words}: {CURE}", {"name": printable(self._name)}))
        elif not words and rival.asked_at <= rival.proven_at:
            self._notify(Notice("info", "two senders offer this name, so their hashes are compared"))
        for offer, other in ((own, rival), (rival, own)):
            is_due = now - offer.asked_at >= _REMINDER_S or offer.asked_at <= rival.proven_at
            if offer.announce.comparison and (is_due or is_news):
                self._ask(offer, other.announce, words, now)
        return words

    def _ask(self, offer: Offer, other: Announce, words: str, now: float) -> None:
        offer.asked_at = now
        inquiry = Status(
            0, Phase.KNOCKING, bytes(8), "", length=other.size or 0, cause=words, is_inquiry=True
        )
        self._say(offer, inquiry)

    def _say(self, offer: Offer, status: Status) -> None:
        self._send(offer.codec.pack(status, next(self._numbers), offer.inquirer), offer.address)

    def _namesakes(self) -> list[Offer]:
        return [o for t, o in self._offers.items() if t != self._transfer and o.announce.name == self._name]

    def _age(self) -> None:
        for rival in self._namesakes():
            rival.missed += 1
            if rival.missed > _GONE_AFTER:
                del self._offers[rival.codec.transfer]

    def _add(self, offer: Offer) -> Offer:
        if len(self._offers) >= MAX_CANDIDATES:
            others = (o for transfer, o in self._offers.items() if transfer != self._transfer)
            least = min(others, key=lambda o: (o.proven_at < inf, o.announce.name == self._name, o.heard_at))
            del self._offers[least.codec.transfer]
        self._offers[offer.codec.transfer] = offer
        return offer


def _in_words(own: Offer, rival: Offer, likeness: Likeness) -> str:
    """Short enough for the `cause` of an inquiry."""
    places = " and ".join(f"{host} port {port}" for host, port in sorted((own.address, rival.address)))
    if likeness is Likeness.UNKNOWABLE:
        return f"two senders offer this name, and one is too old to compare the content, at {places}"
    if own.announce.size is None or rival.announce.size is None:
        return f"two senders offer this name, and a pipe cannot be compared, at {places}"
    return f"two senders offer different content under the same name, at {places}"
