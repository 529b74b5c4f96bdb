"""A receiver's search for its transfer.

It knocks at every transfer that suits it, and takes the first whose sender answers with its own random id. A
stale or replayed transfer never answers, so it never stands in the way of a live one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from idnc_net.protocol.advice import KEY_ADVICE, Obstacle
from idnc_net.protocol.events import Address, Notice
from idnc_net.protocol.settings import ReceiverSettings
from idnc_net.protocol.wire.codec import Codec, Header
from idnc_net.protocol.wire.limits import MAX_CANDIDATES
from idnc_net.protocol.wire.messages import Announce, Malformed, Order, Orders, Verdict
from idnc_net.text import printable

UNLISTED_PREFIX = "idnc:"
"""A transfer whose name begins so, such as the test of `idnc doctor`, is taken only when asked for by name."""

_UNANSWERED_S = 3.0
_FORGOTTEN_S = 5.0
_KNOCK_GAP_S = 0.05
_FIRST_REMINDER_S = 10.0
_NO_SENDER = (
    "no sender is heard. If one runs, multicast does not arrive: check that --group is the same, that "
    "--interface faces it, that the firewall lets the group's port in, and the switch's IGMP snooping. Where "
    "multicast cannot reach, give --from here and --unicast to the sender"
)


@dataclass(slots=True)
class Candidate:
    codec: Codec
    address: Address
    first_heard_at: float
    heard_at: float
    announce: Announce | None = None
    """None while its datagrams cannot be opened. It is knocked at even so, that its log may name the mismatch."""
    number: int = -1
    knocked_at: float = float("-inf")


class Discovery:
    def __init__(
        self, settings: ReceiverSettings, receiver: int, notify: Callable[[Notice], None], now: float
    ) -> None:
        self.obstacle: Obstacle | None = None
        self.direct_finding = ""
        """What is wrong with the sender that --from names."""
        self._finding = ""
        """What is wrong with the transfers that are heard."""
        self._settings, self._receiver, self._notify = settings, receiver, notify
        self.candidates: dict[int, Candidate] = {}
        self._told: set[str] = set()
        self._began, self._remind_after_s = now, _FIRST_REMINDER_S
        self._preferred: int | None = None
        self._lost = ""
        """How the last sender was lost, if there was one."""

    def begin_again(self, receiver: int, why: str, preferred: int | None, now: float) -> None:
        """Under a new id. For a while only the `preferred` transfer suits, if there is one."""
        self._receiver, self._preferred, self._lost = receiver, preferred, why
        self._began, self._remind_after_s, self._finding = now, _FIRST_REMINDER_S, ""
        self.candidates.clear()

    def keep_looking(self, now: float) -> str | None:
        """Returns the cause of failure, once the wait is over."""
        waited_s, limit_s = now - self._began, self._settings.timeout_s
        if limit_s is not None and waited_s >= limit_s and not self._settings.patient:
            return f"{self._lost}{'; ' * bool(self._lost)}no transfer within {limit_s:g} s: {self.advice}"
        if waited_s >= self._remind_after_s and not self._settings.ignored:
            self._remind_after_s *= 4
            fields = {"advice": self.advice}
            self._notify(
                Notice("warning" if self.has_warned else "info", "still waiting for a sender", fields)
            )
        return None

    @property
    def has_warned(self) -> bool:
        """A fault is known that keeps this receiver from its transfer."""
        return bool(self._told or self.direct_finding or (self.obstacle and self.obstacle.is_seen))

    @property
    def advice(self) -> str:
        """The likeliest reason why no transfer has been found."""
        if self._settings.senders:
            known = self.direct_finding or self._finding or (self.obstacle and self.obstacle.advice)
            return (
                known or "the sender that --from names does not answer: check that it runs, and the firewall"
            )
        if self.obstacle is None:
            return self._finding or _NO_SENDER
        if self.obstacle.is_seen:
            return ". Also, ".join(filter(None, (self.obstacle.advice, self._finding)))
        return self._finding or f"{_NO_SENDER}. Here {self.obstacle.advice}"

    @property
    def why_silent(self) -> str:
        """The likeliest reason why a sender is no longer heard."""
        if self.obstacle and self.obstacle.is_seen:
            return self.obstacle.advice
        return self.direct_finding or "it died, or multicast no longer arrives"

    def hear(
        self, header: Header, datagram: bytes, address: Address, now: float, resuming: Announce | None
    ) -> tuple[Candidate, Order] | None:
        """Take a control datagram. With `resuming`, only a restart of that transfer suits."""
        is_passed_over = self._preferred not in (None, header.transfer) and now - self._began < _UNANSWERED_S
        if is_passed_over or header.transfer in self._settings.ignored:
            return None
        candidate = self.candidates.get(header.transfer)
        if candidate is None:
            candidate = Candidate(
                Codec(header.transfer, self._settings.key, self._receiver), address, now, now
            )
        try:
            message = candidate.codec.unpack(header, datagram)
        except Malformed as error:
            if error.reason in KEY_ADVICE and candidate.announce is None and resuming is None:
                self._remember(candidate, now)
            raise
        # A replay from elsewhere must not draw the knocks, or later the feedback, away from the sender.
        if header.number <= candidate.number:
            raise Malformed("stale")
        candidate.number = header.number
        if isinstance(message, Announce) and self._suits(message, resuming):
            candidate.announce, candidate.address = message, address
            self._remember(candidate, now)
            if now - candidate.first_heard_at > _UNANSWERED_S:
                self._warn(
                    f"the sender at {address.host} is heard, but feedback does not return: check that its "
                    f"firewall lets UDP port {address.port} in, that each host has a route to the other, and "
                    "that rp_filter there does not drop it"
                )
        elif isinstance(message, Orders) and candidate.announce:
            for order in message.orders:
                if order.receiver == self._receiver and order.verdict in (Verdict.WAIT, Verdict.REFUSED):
                    self.candidates.clear()
                    candidate.address = address
                    return candidate, order
        return None

    def refused(self, reason: str, address: Address) -> None:
        if reason in KEY_ADVICE:
            self._warn(f"the sender at {address.host} is heard, but {KEY_ADVICE[reason]}")

    def knocks(self) -> list[Candidate]:
        """The transfers to knock at now: one knock for each time that one is heard, and no more."""
        due = []
        for candidate in self.candidates.values():
            if candidate.heard_at >= candidate.knocked_at + (_KNOCK_GAP_S if candidate.announce else 1.0):
                candidate.knocked_at = candidate.heard_at
                due.append(candidate)
        return due

    def _suits(self, announce: Announce, resuming: Announce | None) -> bool:
        if resuming:
            is_cut_alike = resuming.blocks is None or (
                announce.blocks is not None and announce.blocks.block_bytes == resuming.blocks.block_bytes
            )
            same = attrgetter("name", "size", "tag", "may_skip")
            return is_cut_alike and same(announce) == same(resuming)
        if announce.may_skip and self._settings.writes_file and not self._settings.live:
            if self._settings.name in (None, announce.name):
                name = printable(announce.name)
                self._warn(
                    f"'{name}' is a live stream that may skip, so a file of it may have gaps: give --live to take it"
                )
            return False
        if self._settings.name == announce.name:
            return True
        if self._settings.name is None:
            if is_unlisted := announce.name.startswith(UNLISTED_PREFIX):
                self._finding = (
                    f"'{printable(announce.name)}' is heard, which is taken only if --name asks for it"
                )
            return not is_unlisted
        if not self._finding:
            self._warn(f"a transfer named '{printable(announce.name)}' is heard, but --name asks for another")
        return False

    def _remember(self, candidate: Candidate, now: float) -> None:
        if now - candidate.heard_at > _FORGOTTEN_S:
            candidate.first_heard_at = now
        candidate.heard_at = now
        self.candidates[candidate.codec.transfer] = candidate
        if len(self.candidates) > MAX_CANDIDATES:
            least = min(self.candidates.values(), key=lambda c: (c.announce is not None, c.heard_at))
            del self.candidates[least.codec.transfer]

    def _warn(self, advice: str) -> None:
        self._finding = advice
        if advice not in self._told and len(self._told) < MAX_CANDIDATES:
            self._told.add(advice)
            self._notify(Notice("warning", advice))
