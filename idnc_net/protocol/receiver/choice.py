"""Whether a receiver may take the transfer that it has joined, or another of the same name is in the way."""

from __future__ import annotations

from enum import Enum, auto
from math import inf

from idnc_net.protocol.receiver.link import Link
from idnc_net.protocol.rivals import CURE, Rivals
from idnc_net.protocol.settings import ReceiverSettings
from idnc_net.protocol.wire.messages import Verdict

# A receiver that has only just begun to listen may have missed a rival, unless its sender says that there is none.
_LISTEN_S = 0.12  # an idle rival announces every 0.1 s, and our sender holds back if it hears one later
_LISTEN_LONGER_S = 0.5  # a sender of the first release will not, so a few announcements may be lost


class Step(Enum):
    WAIT = auto()
    PREPARE = auto()
    LEAVE = auto()
    FAIL = auto()


class Choice:
    """Until it is made the output stays closed, so the receiver is never READY, and no pass includes it."""

    def __init__(self, settings: ReceiverSettings, rivals: Rivals, now: float) -> None:
        self.rivals, self.is_made = rivals, False
        self.listening_since = self.sure_at = now
        self.why = f"two senders offered this name: {CURE}"
        """The reason for LEAVE or FAIL."""
        self.preferred: int | None = None
        """The transfer to take after LEAVE, if there is one."""
        self._conflict_at, self._is_daemon, self._is_pinned = inf, settings.patient, bool(settings.senders)
        self._limit_s, self._ignored = None if settings.patient else settings.timeout_s, settings.ignored

    def decide(self, link: Link, has_begun: bool, now: float) -> Step:
        """A receiver that `has_begun` only tells of a rival, and goes on."""
        if self._is_pinned:  # the user has chosen
            is_time = not (self.is_made or has_begun) and link.order.verdict is Verdict.WAIT
            self.is_made |= is_time
            return Step.PREPARE if is_time else Step.WAIT
        announce = self.rivals.own_announce() or link.announce
        judgement, comparison = self.rivals.judge(announce, now), announce.comparison
        listen_s = _LISTEN_LONGER_S if comparison is None else 0.0 if comparison.is_alone else _LISTEN_S
        self.sure_at, self.preferred = self.listening_since + listen_s, None
        self._conflict_at = min(self._conflict_at, now) if judgement.conflict else inf
        if has_begun or link.order.verdict is not Verdict.WAIT:
            return Step.WAIT
        if self.rivals.has_given_up and not self._is_daemon:
            return Step.FAIL  # as those do that had joined the rival
        if judgement.conflict:
            self.why = f"{judgement.conflict}: {CURE}"
            if self.is_made and comparison is None:  # that sender would begin in spite of the conflict
                self.why = "this sender has a rival"
                return Step.LEAVE
            return Step.FAIL if self._limit_s and now - self._conflict_at >= self._limit_s else Step.WAIT
        if judgement.is_pending or now < self.sure_at:
            return Step.WAIT
        if judgement.preferred is not None and judgement.preferred not in self._ignored:
            self.why, self.preferred = "every receiver takes the other sender's transfer", judgement.preferred
            return Step.LEAVE
        was_made, self.is_made = self.is_made, True
        return Step.WAIT if was_made else Step.PREPARE
