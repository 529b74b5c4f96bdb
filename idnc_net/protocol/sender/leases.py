"""Answers those who ask the sender directly, and knows which addresses may be sent unicast.

Invariants: an answer is never larger than its question. Nothing else goes to an address unless it has echoed a
cookie that was sent to it within the last `LEASE_S`. Nothing is remembered of an address that has not.
"""

from __future__ import annotations

import hmac
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from idnc_net.protocol.events import Address, Notice
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.roster import Member, Roster
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.asking import COOKIE_BYTES
from idnc_net.protocol.wire.codec import Header
from idnc_net.protocol.wire.limits import MAX_REMEMBERED
from idnc_net.protocol.wire.messages import Ask, Malformed, Offer

LEASE_S = 3.0
"""A dozen of a receiver's asks, so that heavy loss both ways seldom ends one."""

_STAMP_BYTES = 6  # of microseconds
_ANSWERS_PER_S = 8000  # twice what the most receivers ask
_REMINDER_S = 30.0
_NO_KEY = (
    "--unicast is on and there is no key, so any host that can reach this one can take the data, from other "
    "networks too: give --key-file on both sides"
)


@dataclass(slots=True)
class Lease:
    address: Address
    issued_at: float = -inf
    """When the newest cookie that it has echoed was sent."""
    number: int = -1
    is_deaf: bool = False
    is_steered: bool = False
    """It hears the multicast, and is served by unicast because that is faster."""
    rtt_s: float = inf
    least_rtt_s: float = inf
    sized_bytes: int = 0

    @property
    def is_direct(self) -> bool:
        return self.is_deaf or self.is_steered


class Leases:
    def __init__(
        self,
        settings: SenderSettings,
        roster: Roster,
        outbox: Outbox,
        notify: Callable[[Notice], None],
        reroute: Callable[[Member], None],
        now: float,
    ) -> None:
        """`reroute` is called when the way to a receiver has changed."""
        self.held: dict[int, Lease] = {}
        self.group = self.source = ""
        """Where the multicast goes, and comes from."""
        self._settings, self._roster, self._outbox = settings, roster, outbox
        self._notify, self._reroute, self._began = notify, reroute, now
        self._answers_left, self._counted_at, self._told_at = _ANSWERS_PER_S, now, -inf
        if settings.unicast and settings.key is None:
            notify(Notice("warning", _NO_KEY))

    def answer_stranger(self, receiver: int, ask: Ask, address: Address, now: float) -> None:
        """It does not know the transfer yet, so its question is not sealed and proves nothing."""
        offer = replace(self._offer(receiver, address, now), group=self.group, source=self.source)
        self._send(replace(offer, name=self._settings.name), ask, address, now)

    def answer(self, header: Header, ask: Ask, address: Address, now: float) -> None:
        receiver, issued_at = header.subject, self._issued_at(ask.cookie)
        lease = self.held.get(receiver)
        if lease and header.number <= lease.number:
            raise Malformed("stale")
        if not self._settings.unicast:
            self._tell_of_flag(ask, address, now)
        elif 0 <= now - issued_at < LEASE_S and hmac.compare_digest(
            ask.cookie, self._cookie(receiver, address, ask.cookie)
        ):
            if lease is None and len(self.held) >= MAX_REMEMBERED:
                raise Malformed("too many receivers")
            lease = self.held.setdefault(receiver, Lease(address))
            if issued_at > lease.issued_at:
                lease.issued_at, lease.rtt_s = issued_at, max(0.0, now - issued_at - ask.held_us / 1e6)
                lease.least_rtt_s, lease.sized_bytes = min(lease.least_rtt_s, lease.rtt_s), ask.sized_bytes
            lease.address, lease.number, lease.is_deaf = address, header.number, ask.is_deaf
            self.apply(receiver)
        self._send(self._offer(receiver, address, now), ask, address, now)

    def challenge(self, receiver: int, now: float) -> None:
        """Send a leaseholder a cookie that it is to echo at once."""
        address = self.held[receiver].address
        self._outbox.add_offer(replace(self._offer(receiver, address, now), is_urgent=True), address)

    def expire(self, now: float) -> None:
        for receiver in [
            receiver for receiver, lease in self.held.items() if now - lease.issued_at >= LEASE_S
        ]:
            del self.held[receiver]
            self.apply(receiver)

    def apply(self, receiver: int) -> None:
        """Serve it as its lease now says."""
        lease, direct = self.held.get(receiver), self._outbox.direct
        before = direct.pop(receiver, None)
        if lease and lease.is_direct:
            direct[receiver] = lease.address
        if member := self._roster.members.get(receiver):
            if lease and member.is_direct != lease.is_direct and not member.outcome.is_final:
                member.is_direct = lease.is_direct
                self._tell_of_way(member, lease)
            if before != direct.get(receiver):
                self._reroute(member)

    def _tell_of_way(self, member: Member, lease: Lease) -> None:
        if not member.status:
            return
        if lease.is_direct:
            cause = "multicast does not reach it" if lease.is_deaf else "multicast is far slower"
            self._roster.tell(member, "receiver is served by unicast", cause=cause)
        else:
            self._roster.tell(member, "receiver is served by multicast")

    def _tell_of_flag(self, ask: Ask, address: Address, now: float) -> None:
        if ask.is_deaf and now - self._told_at > _REMINDER_S:
            self._told_at, advice = now, "start this sender with --unicast to serve it"
            fields = {"address": address.host, "advice": advice}
            self._notify(
                Notice("warning", "a receiver asks directly, and multicast does not reach it", fields)
            )

    def _offer(self, receiver: int, address: Address, now: float) -> Offer:
        if not self._settings.unicast:
            return Offer(receiver)
        lease, member = self.held.get(receiver), self._roster.members.get(receiver)
        is_held = lease is not None and lease.address == address
        stamp = (int((now - self._began) * 1e6) % (1 << 8 * _STAMP_BYTES)).to_bytes(_STAMP_BYTES)
        return Offer(
            receiver,
            self._cookie(receiver, address, stamp),
            offers_unicast=True,
            is_direct=is_held and receiver in self._outbox.direct,
            is_urgent=not is_held,
            unaddressed=member.row.unaddressed_count % (1 << 32) if member and member.row else 0,
        )

    def _send(self, offer: Offer, ask: Ask, address: Address, now: float) -> None:
        if now - self._counted_at >= 1:
            self._answers_left, self._counted_at = _ANSWERS_PER_S, now
        if self._answers_left > 0 or offer.receiver in self.held:
            self._answers_left -= 1
            self._outbox.add_offer(offer, address, most_bytes=ask.datagram_bytes)

    def _cookie(self, receiver: int, address: Address, stamped: bytes) -> bytes:
        """The time, and a value that nobody can foresee who does not hear what is sent to this address."""
        stamp = stamped[:_STAMP_BYTES]
        bound = stamp + f"{receiver} {address.host} {address.port}".encode()
        return (stamp + hmac.digest(self._settings.secret, bound, "sha256"))[:COOKIE_BYTES]

    def _issued_at(self, cookie: bytes) -> float:
        return self._began + int.from_bytes(cookie[:_STAMP_BYTES]) / 1e6
