"""Moves receivers to unicast where multicast is far the slower path, as on Wi-Fi, and back if that does not pay.

Once the multicast has found its rate, one receiver is sent a burst of padding by unicast, and then a cookie. The
delay of the echo shows how fast the burst went. Only if that would double the rate, with all the copies that it takes,
are the receivers moved.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

from idnc_net.protocol.results import Outcome
from idnc_net.protocol.sender.leases import Leases
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.passes import Pass
from idnc_net.protocol.sender.roster import Member, Roster
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.messages import Sizer

_PERIOD_S = 0.5  # a few beacons
_STILL_GROWING = 1.3  # from one period to the next
_GAIN, _KEPT_GAIN, _PATIENCE = (
    2.0,
    1.2,
    6,
)  # to move them, to keep them, and the periods in a row that may lack that
# A short burst fits the queue of a link that multicast shares. A long one outlasts the jitter of one that it does not.
_BURST_S, _SHORT_PACKETS, _LONG_PACKETS, _PROMISING = 0.05, 32, 128, 1.5
_SHORTEST_BURST_S = 0.004  # a host's own delays hide one that is shorter
_ARRIVED = 0.7  # of a burst. A policer lets a few packets through at any speed
_FIRST_GAP_S, _LONGEST_GAP_S = 1.0, 120.0
_FIRST_STAY_S, _LONGEST_STAY_S = 30.0, 300.0  # on unicast, before the multicast is measured again
_STARVED_S = 2.0  # one whose multicast has stopped says so sooner


@dataclass(frozen=True, slots=True)
class _Gauge:
    witness: int
    movers: list[int]
    sent_at: float
    sent_bytes: int
    sized_before: int
    present_bps: float
    needed_bps: float


class Steering:
    def __init__(self, settings: SenderSettings, roster: Roster, leases: Leases, outbox: Outbox) -> None:
        self._settings, self._roster, self._leases, self._outbox = settings, roster, leases, outbox
        self._pass: Pass | None = None
        self._gauge: _Gauge | None = None
        self._period_at = self._try_at = self._moved_at = -inf
        self._stay_s, self._most_packets = _FIRST_STAY_S, _SHORT_PACKETS
        self._serial, self._lean_periods, self._gap_s = 0, 0, _FIRST_GAP_S
        self._rate_bps = self._multicast_bps = 0.0
        """Of one copy: in the last period, and before receivers were moved."""

    def look(self, current: Pass | None, limiters: list[Member], now: float) -> None:
        """`limiters` are the receivers that are known to hold the others back."""
        if self._gauge:
            self._read(self._gauge, now)
        if current is not self._pass:
            self._pass, self._rate_bps = current, inf
            self._period_at, self._serial = now, current.history.serial if current else 0
        if current is None or now - self._period_at < _PERIOD_S:
            return
        window, before_bps = current.window, self._rate_bps
        self._rate_bps = (
            8 * (current.history.serial - self._serial) * window.payload_bytes / (now - self._period_at)
        )
        self._period_at, self._serial = now, current.history.serial
        has_room = all(row.limit - row.next > window.packets // 2 for row in current.rows)
        is_cut_off = any(_PERIOD_S / 2 < now - row.fed_at < _STARVED_S for row in current.rows)
        if not (current.is_bulk and has_room) or is_cut_off:  # something else than a slow path sets the rate
            self._rate_bps = inf
            return
        self._keep_or_return(now)
        is_settled = before_bps < inf and self._rate_bps <= _STILL_GROWING * before_bps
        if is_settled and now >= self._try_at and not self._gauge:
            self._try(current, limiters, now)

    def _try(self, current: Pass, limiters: list[Member], now: float) -> None:
        hearing = [member for member in self._roster.having(Outcome.RECEIVING) if not member.is_direct]
        movers, held = [member for member in limiters if member in hearing] or hearing, self._leases.held
        if not movers or not all(member.id in held for member in movers):
            return
        copies = current.pacing.copies + len(movers) - (len(movers) == len(hearing))
        needed_bps, size = _GAIN * copies * self._rate_bps, min(self._settings.standard_bytes, 1400)
        count = max(_SHORT_PACKETS, min(self._most_packets, round(needed_bps * _BURST_S / 8 / size)))
        if needed_bps > min(self._settings.rate_bps or inf, 8 * _LONG_PACKETS * size / _SHORTEST_BURST_S):
            return
        witness = max(movers, key=lambda member: member.row.erasure if member.row else 0).id
        for _ in range(count):
            self._outbox.add_control(Sizer(size), only=[held[witness].address])
        self._leases.challenge(witness, now)
        ids = [member.id for member in movers]
        self._gauge = _Gauge(
            witness,
            ids,
            now,
            count * size,
            held[witness].sized_bytes,
            current.pacing.copies * self._rate_bps,
            needed_bps,
        )
        self._put_off(now)

    def _read(self, gauge: _Gauge, now: float) -> None:
        lease = self._leases.held.get(gauge.witness)
        if lease and lease.issued_at < gauge.sent_at - 1e-5:
            return
        self._gauge = None
        if lease is None or lease.issued_at > gauge.sent_at + 1e-5:  # the cookie or its echo was lost
            return
        arrived_bytes = (lease.sized_bytes - gauge.sized_before) % (1 << 32)
        passed_bps = 8 * arrived_bytes / max(1e-4, lease.rtt_s - lease.least_rtt_s)
        passed_bps *= arrived_bytes >= _ARRIVED * gauge.sent_bytes
        self._most_packets = _LONG_PACKETS if passed_bps > _PROMISING * gauge.present_bps else _SHORT_PACKETS
        if passed_bps >= gauge.needed_bps and self._rate_bps < inf:
            self._multicast_bps, self._lean_periods = self._rate_bps, 0
            self._moved_at = now
            self._steer(gauge.movers, True)

    def _keep_or_return(self, now: float) -> None:
        steered = [receiver for receiver, lease in self._leases.held.items() if lease.is_steered]
        is_lean = steered and self._rate_bps < _KEPT_GAIN * self._multicast_bps
        self._lean_periods = self._lean_periods + 1 if is_lean else 0
        if self._lean_periods >= _PATIENCE:
            self._steer(steered, False)
            self._put_off(now)
        elif steered and now - self._moved_at > self._stay_s:
            self._steer(steered, False)
            self._stay_s, self._gap_s = min(_LONGEST_STAY_S, 3 * self._stay_s), _FIRST_GAP_S

    def _steer(self, receivers: list[int], is_steered: bool) -> None:
        for receiver in receivers:
            if lease := self._leases.held.get(receiver):
                lease.is_steered = is_steered
                self._leases.apply(receiver)
        self._rate_bps = inf
        if self._pass:
            self._pass.pacing.start_afresh()

    def _put_off(self, now: float) -> None:
        self._try_at, self._gap_s = now + self._gap_s, min(_LONGEST_GAP_S, 3 * self._gap_s)
