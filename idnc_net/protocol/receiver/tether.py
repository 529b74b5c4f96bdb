"""A receiver's direct line to a sender: it finds the one that --from names, and keeps up the lease for unicast.

Every ASK echoes the cookie of the latest OFFER, and says whether the multicast is heard. So the same exchange proves
the address, keeps a NAT's mapping open, and moves the receiver between multicast and unicast.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

from idnc_net.protocol.advice import KEY_ADVICE
from idnc_net.protocol.events import Address, Join, Notice, ReceiverEvent
from idnc_net.protocol.receiver.discovery import UNLISTED_PREFIX
from idnc_net.protocol.receiver.link import Link
from idnc_net.protocol.receiver.voice import Voice
from idnc_net.protocol.settings import ReceiverSettings
from idnc_net.protocol.wire.asking import FIRST_ASK_BYTES, LATER_ASK_BYTES
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.codec import STRANGERS, Codec, Header
from idnc_net.protocol.wire.messages import Ask, Malformed, Offer
from idnc_net.text import printable

_ASK_GAP_S, _IDLE_ASK_GAP_S, _LEAST_GAP_S = 0.25, 0.75, 0.02
_FIRST_LISTEN_S = 0.35  # a sender announces at least every 0.25 s
_DEAF_S = 1.0  # of silence, and again of hearing before it counts as back
_GONE_S = 1.0
_TELL_S = 1.5


class Tether:
    def __init__(
        self, settings: ReceiverSettings, voice: Voice, emit: Callable[[ReceiverEvent], None], now: float
    ) -> None:
        self.codec: Codec | None = None
        self.address: Address | None = None
        """Of the transfer that it asks."""
        self.offer: Offer | None = None
        self.finding = ""
        """Why the sender that --from names gives no transfer, if that is known."""
        self._sized_bytes = 0
        self.due = now if settings.senders else inf
        self._settings, self._voice, self._emit = settings, voice, emit
        self._began = self._tied_at = now
        self._asked_at = self._offered_at = self._heard_at = self._hearing_since = self._searched_at = -inf
        self._number, self._was_deaf = -1, False
        self._told: set[str] = set()

    @property
    def is_direct(self) -> bool:
        return self.offer is not None and self.offer.is_direct

    @property
    def has_never_heard(self) -> bool:
        """The multicast. Whatever came then came by unicast, even if the offer that says so was lost."""
        return self.codec is not None and self._heard_at == -inf

    def follow(self, link: Link, now: float) -> None:
        """A receiver that found its sender by multicast asks it too, if it offers unicast."""
        if not self._settings.senders:
            self._tie(link.codec if link.announce.offers_unicast else None, link.address, now)
            self.heard_multicast(now)

    def begin_again(self, now: float) -> None:
        """The receiver has a new id."""
        self._tie(None, None, now)
        self._offered_at = -inf

    def heard_multicast(self, now: float) -> None:
        if now - self._heard_at > _DEAF_S:
            self._hearing_since = now if self._heard_at > -inf else -inf
        self._heard_at = now

    def screen(self, header: Header, size: int, address: Address, is_unicast: bool, now: float) -> Address:
        """Note how a datagram came. With --from, refuse another transfer's, and give the address that was asked."""
        is_tied = self.codec is not None and header.transfer == self.codec.transfer
        if is_tied and not is_unicast:
            self.heard_multicast(now)
        elif is_tied and header.kind == Kind.SIZER:
            self._sized_bytes += size
        if not self._settings.senders:
            return address
        if not (is_tied and self.address):
            raise Malformed("other transfer")
        return self.address

    def on_offer(
        self, header: Header, datagram: bytes, address: Address, link: Link | None, now: float
    ) -> None:
        settings = self._settings
        is_tied = self.codec is not None and header.transfer == self.codec.transfer
        codec = self.codec if self.codec and is_tied else Codec(header.transfer, settings.key, self._voice.id)
        try:
            offer = codec.unpack(header, datagram)
        except Malformed as error:
            if error.reason in KEY_ADVICE and address in settings.senders and not is_tied:
                self._find(f"the sender at {address.host} answers, but {KEY_ADVICE[error.reason]}")
            raise
        if (
            not isinstance(offer, Offer)
            or offer.receiver != self._voice.id
            or (is_tied and header.number <= self._number)
        ):
            raise Malformed("stale")
        if not is_tied:
            if not (self._is_searching(link, now) and self._suits(header.transfer, offer, address)):
                return
            self._tie(codec, address, now)
            self._emit(Join(offer.group, offer.source, address))
        was_direct, self.finding = self.is_direct, "" if offer.offers_unicast or not is_tied else self.finding
        self.offer, self._offered_at, self._number = offer, now, header.number
        if offer.is_urgent:
            self.due = min(self.due, self._asked_at + _LEAST_GAP_S)
        if offer.is_direct != was_direct:
            self._emit(Notice("info", f"served by {'unicast' if offer.is_direct else 'multicast'}"))

    def poll(self, link: Link | None, now: float) -> list[tuple[bytes, Address]]:
        if link and self.codec and not self._settings.senders:
            self.address = link.address
        is_deaf = self.is_deaf(now)
        if now < self.due and (is_deaf == self._was_deaf or self.codec is None):
            return []
        self._asked_at, self._was_deaf = now, is_deaf
        is_eager = is_deaf or self.is_direct or link is None or self.offer is None
        self.due = now + (_ASK_GAP_S if is_eager else _IDLE_ASK_GAP_S)
        asks = self._search(now) if self._is_searching(link, now) else []
        if self.codec and self.address:
            held_us = round(min(3600.0, now - self._offered_at) * 1e6)
            cookie = self.offer.cookie if self.offer else b""
            ask = Ask(LATER_ASK_BYTES, cookie, is_deaf, max(0, held_us), self._sized_bytes % (1 << 32))
            asks.append((self._voice.pack(self.codec, ask), self.address))
            if (
                self.offer
                and not self.offer.offers_unicast
                and now - max(self._heard_at, self._tied_at) > _TELL_S
            ):
                self._tell_of_flag(self.address, now)
        return asks

    def _tie(self, codec: Codec | None, address: Address | None, now: float) -> None:
        self.codec, self.address, self.offer, self._number = codec, address, None, -1
        self._tied_at, self._heard_at, self._hearing_since = now, -inf, -inf
        self.due = now if codec or self._settings.senders else inf

    def is_deaf(self, now: float) -> bool:
        """Without a sender to ask, it does not keep track."""
        if self.codec is None:
            return False
        if self._heard_at == -inf:
            return now - self._tied_at >= _FIRST_LISTEN_S
        return now - self._heard_at > _DEAF_S or self._heard_at - self._hearing_since < _DEAF_S

    def _is_searching(self, link: Link | None, now: float) -> bool:
        """For a first sender, or for the one that takes the place of a silent one."""
        return (
            bool(self._settings.senders)
            and now - max(self._offered_at, link.heard_at if link else -inf) > _GONE_S
        )

    def _search(self, now: float) -> list[tuple[bytes, Address]]:
        """The usual ports are tried too if another was given in vain, so that the message can name the right one."""
        settings, asked = self._settings, list(self._settings.senders)
        if self.codec is None and now - max(self._began, self._searched_at) >= _GONE_S:
            asked, self._searched_at = [*asked, *settings.likely_senders], now
        return [(self._voice.pack(STRANGERS, Ask(FIRST_ASK_BYTES)), address) for address in asked]

    def _suits(self, transfer: int, offer: Offer, address: Address) -> bool:
        settings, name = self._settings, printable(offer.name)
        if address not in settings.senders:
            if address in settings.likely_senders:
                wanted = f"port {settings.senders[0].port} of {address.host}"
                self._find(
                    f"no sender answers on {wanted}, but one does on port {address.port}: correct the port in --from"
                )
            return False
        if settings.name not in (None, offer.name):
            self._find(f"the sender at {address.host} offers '{name}', but --name asks for another")
            return False
        return transfer not in settings.ignored and bool(
            settings.name or not offer.name.startswith(UNLISTED_PREFIX)
        )

    def _tell_of_flag(self, address: Address, now: float) -> None:
        if now - self._offered_at < _GONE_S:
            self._find(
                f"the sender at {address.host} answers, but its multicast does not arrive here, and it sends no "
                "unicast: start it with --unicast"
            )

    def _find(self, advice: str) -> None:
        self.finding = advice
        if advice not in self._told and len(self._told) < 16:
            self._told.add(advice)
            self._emit(Notice("warning", advice))
