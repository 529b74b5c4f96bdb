"""When the sender has waited long enough for receivers, and what it says meanwhile."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Mapping
from math import inf

from idnc_net.protocol.advice import KEY_ADVICE, Obstacle
from idnc_net.protocol.events import Address, Notice
from idnc_net.protocol.results import Outcome
from idnc_net.protocol.sender.roster import Roster
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.limits import MIN_DATAGRAM
from idnc_net.protocol.wire.messages import Sizer

_QUIET_S = 2.0  # with neither a count nor a wait given, start when nobody new has come for this long
_HANDSHAKE_S = 0.6  # a receiver that knocked this recently is worth waiting for
# However many more keep coming, these bound the wait after the first arrival, and after there are enough.
_LONGEST_S, _LAST_CALL_S = 15.0, 1.0
_FIRST_REMINDER_S = 5.0
_SIZER_GAP_S = 0.04
_SIZER_SHARE = 0.5  # of the rate, at most
_SMALLER_DATAGRAMS = (1422, 1372, 1232, 972, MIN_DATAGRAM)  # for MTUs of 1450, 1400, 1280, 1000 and 576
_SMALLER_JUMBOS = (8848, 7952, 3952)  # for MTUs of 8896, 8000 and 4000, with IPv6 too


class Gathering:
    def __init__(self, settings: SenderSettings, roster: Roster, dropped: Counter[str], now: float) -> None:
        self._settings, self._roster, self._dropped, self._began = settings, roster, dropped, now
        self.obstacle: Obstacle | None = None
        self.is_cut_short = False
        self.held_at = -inf
        """When a conflict last held the receivers back. They do not all see it end at once."""
        self._first_at = self._enough_at = inf
        self._remind_after_s = _FIRST_REMINDER_S
        self._sizer_at, self._sizer_rounds = now, 0

    def resize(self, settings: SenderSettings) -> None:
        self._settings = settings

    def has_run_out(self, now: float) -> bool:
        return self._settings.wait_s is not None and now - self._began >= self._settings.wait_s

    def is_over(self, now: float) -> bool:
        if self.has_run_out(now):
            return True
        settings, arrived = self._settings, self._roster.having(Outcome.WAITING, Outcome.FAILED)
        if now - self.held_at < _QUIET_S and settings.receivers is None:
            return False
        if self.is_cut_short:
            is_enough = bool(arrived)
        elif settings.receivers is not None:
            is_enough = len(arrived) >= settings.receivers
        else:
            self._first_at = min(self._first_at, now) if arrived else inf
            is_quiet = now - max((member.joined_at for member in arrived), default=inf) >= _QUIET_S
            is_enough = settings.wait_s is None and (is_quiet or now - self._first_at >= _LONGEST_S)
        self._enough_at = min(self._enough_at, now) if is_enough else inf
        return is_enough and (not self.handshaking(now) or now - self._enough_at >= _LAST_CALL_S)

    def handshaking(self, now: float) -> bool:
        return any(now - member.joined_at < _HANDSHAKE_S for member in self._roster.having(Outcome.JOINING))

    def sizers(
        self, now: float, rate_bps: float, direct: Mapping[int, Address]
    ) -> list[tuple[Sizer, Address | None]]:
        """Padded datagrams, while some receiver does not know the largest that reaches it. None is the group."""
        if now < self._sizer_at:
            return []
        joining = [member for member in self._roster.having(Outcome.JOINING) if now - member.heard_at < 2]
        unsure = [
            m
            for m in joining
            if not (m.status and m.status.datagram_bytes and m.status.order == m.order.number)
        ]
        if not (ways := deque(dict.fromkeys(direct.get(member.id) for member in unsure))):
            self._sizer_rounds = 0
            return []
        ways.rotate(self._sizer_rounds)  # a short queue drops the end of a round
        self._sizer_rounds += 1
        largest = self._settings.largest_bytes
        sizes = {largest, self._settings.standard_bytes}
        sizes.update(_SMALLER_JUMBOS if self._sizer_rounds > 1 else ())
        sizes.update(_SMALLER_DATAGRAMS if self._sizer_rounds > 4 else ())
        fitting = sorted((size for size in sizes if size <= largest), reverse=True)
        self._sizer_at = now + max(_SIZER_GAP_S, 8 * sum(fitting) * len(ways) / (rate_bps * _SIZER_SHARE))
        return [(Sizer(size), way) for way in ways for size in fitting]

    def reminder(self, now: float) -> Notice | None:
        if now - self._began < self._remind_after_s:
            return None
        self._remind_after_s += min(60.0, 2 * self._remind_after_s)
        joined = [member.name for member in self._roster.present()]
        fields = {"joined": joined, "expected": self._settings.receivers, "advice": self.advice()}
        has_cause = any(self._dropped[reason] for reason in KEY_ADVICE) or (
            self.obstacle and self.obstacle.is_seen
        )
        return Notice("warning" if has_cause else "info", "still waiting for receivers", fields)

    def advice(self) -> str:
        for reason, advice in KEY_ADVICE.items():
            if self._dropped[reason]:
                return f"a receiver was heard, but {advice}"
        if self.obstacle and self.obstacle.is_seen:
            return self.obstacle.advice
        usual = (
            "start `idnc receive` on each host. If it runs, its log says whether multicast does not arrive "
            "or feedback does not return; `idnc doctor` tests both. Where multicast does not reach, give --unicast "
            "here and --from there"
        )
        return f"{usual}. Here {self.obstacle.advice}" if self.obstacle else usual
