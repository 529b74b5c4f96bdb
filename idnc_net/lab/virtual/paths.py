"""Generated paths, on which the automatic rate is measured in virtual time. docs/rate.md has the method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import exp, inf, log
from random import Random

from idnc_net.lab.virtual.network import Impairment
from idnc_net.lab.virtual.room import Room
from idnc_net.lab.virtual.tcp import TcpFlow

_PAYLOAD_BYTES, _WIRE_BYTES = 1375, 1449
_PACKETS, _SHORTEST_S, _LONGEST_S = 20_000, 5.0, 20.0  # a transfer has so many packets, within these times
_MOST_DELIVERED_BPS = 4e9  # to all receivers together: more takes too long to simulate
_GATHER_S, _GATHER_PACKETS = (
    0.01,
    40,
)  # the switch hands a group its datagrams in batches, for the same reason
_TIMER_SLACK_S = 0.0002
_LATE_S = 1.5  # when a TCP flow starts, if it is not there first
_STOCK_BUFFER_BYTES, _AMPLE_BUFFER_BYTES = 425_984, 8 << 20


@dataclass(frozen=True, slots=True)
class Case:
    receivers: int = 1
    rate_bps: float = 20e6
    """Of the bottleneck."""
    slow_ports: int = 0
    """The receivers that each have the bottleneck on their own port. With 0, all share it."""
    queue_s: float = 0.05
    policer_packets: int = 0
    """If given, the bottleneck has no queue, and lets so many packets through back to back."""
    rtt_s: float = 0.001
    jitter_s: float = 0.0
    beacon_s: float = 0.0
    loss: float = 0.0
    """At the worst receiver."""
    loss_spread: float = 0.0
    """The best receiver's loss is lower by this share."""
    burst: float | None = None
    feedback_loss: float = 0.0
    outage_s: float = 0.0
    sender_stall_s: float = 0.0
    """In every four times that."""
    receiver_stall_s: float = 0.0
    """Each second, at one of them."""
    has_competitor: bool = False
    buffer_bytes: int = _AMPLE_BUFFER_BYTES

    @property
    def seconds(self) -> float:
        return min(_LONGEST_S, max(_SHORTEST_S, _PACKETS * 8 * _WIRE_BYTES / self.rate_bps))

    @property
    def achievable_bps(self) -> float:
        """The goodput of a perfect code at the perfect rate. Beside a competitor, that is half of the bottleneck."""
        covered_s = self.policer_packets * 8 * _WIRE_BYTES / self.rate_bps or self.queue_s
        running = 1 - max(0.0, 1 - covered_s / self.sender_stall_s) / 4 if self.sender_stall_s else 1.0
        share = 0.5 if self.has_competitor else running
        return self.rate_bps * share * (1 - self.loss) * _PAYLOAD_BYTES / _WIRE_BYTES

    def __str__(self) -> str:
        def ms(seconds: float) -> str:
            return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.2g} s"

        traits = {
            f"{self.receivers} at {self.rate_bps / 1e6:.0f} Mbit/s": True,
            f"on {self.slow_ports} ports": self.slow_ports,
            f"policer of {self.policer_packets}"
            if self.policer_packets
            else f"queue {ms(self.queue_s)}": True,
            f"round trip {ms(self.rtt_s)}": True,
            f"jitter {ms(self.jitter_s)}": self.jitter_s,
            f"beacon {ms(self.beacon_s)}": self.beacon_s,
            f"loss {self.loss:.1%}": self.loss,
            f"in bursts of {self.burst or 0:.0f}": self.burst,
            f"feedback loss {self.feedback_loss:.0%}": self.feedback_loss,
            f"outage {ms(self.outage_s)}": self.outage_s,
            f"sender stalls {ms(self.sender_stall_s)}": self.sender_stall_s,
            f"receivers stall {ms(self.receiver_stall_s)}": self.receiver_stall_s,
            "TCP": self.has_competitor,
            "stock buffers": self.buffer_bytes == _STOCK_BUFFER_BYTES,
        }
        return ", ".join(trait for trait, holds in traits.items() if holds)


@dataclass(frozen=True, slots=True)
class Figures:
    share: float
    """Of the achievable goodput, from the first packet until every receiver has the last. 0 if one never did."""
    waste: float
    """The transmissions beyond those that the worst receiver's loss calls for, as a share of those."""
    reports_per_s: float
    competitor_share: float
    """Of the bottleneck."""


def generate(seed: int) -> Case:
    random = Random(f"path {seed}")

    def spread(low: float, high: float, chance: float = 1.0) -> float:
        """Evenly on a logarithmic scale, or else 0."""
        return exp(random.uniform(log(low), log(high))) * (random.random() < chance)

    rate_bps, receivers = spread(1e6, 1e9), round(spread(1, 300))
    while rate_bps * receivers > _MOST_DELIVERED_BPS:
        rate_bps, receivers = spread(1e6, 1e9), round(spread(1, 300))
    packet_s, loss = 8 * _WIRE_BYTES / rate_bps, spread(0.002, 0.25, 0.7)
    # No host paces more finely than a quarter of a millisecond, so no buffer is shorter than two of those.
    least_s = max(4 * packet_s, 0.0005)
    is_policed = random.random() < 0.15
    return Case(
        receivers=receivers,
        rate_bps=rate_bps,
        slow_ports=min(receivers, round(spread(1, 6, 0.4))),
        queue_s=spread(least_s, 2.0),
        policer_packets=round(spread(least_s, 30 * least_s) / packet_s) - 1 if is_policed else 0,
        rtt_s=spread(0.0002, 0.1),
        jitter_s=spread(0.001, 0.05, 0.25),
        beacon_s=random.choice([0.1024, 0.1024, 0.2048, 0.3072])
        * (rate_bps <= 54e6 and random.random() < 0.25),
        loss=loss,
        loss_spread=random.choice([0.0, 0.9]),
        burst=(spread(2, 10, 0.35) or None) if loss else None,
        feedback_loss=spread(0.02, 0.2, 0.25),
        outage_s=spread(0.2, 2.0, 0.12),
        sender_stall_s=spread(0.002, 0.015, 0.12),
        receiver_stall_s=spread(0.01, 0.2, 0.15),
        has_competitor=not is_policed and random.random() < 0.15,
        buffer_bytes=_STOCK_BUFFER_BYTES if random.random() < 0.3 else _AMPLE_BUFFER_BYTES,
    )


def build(case: Case, seed: int, size: int | None = None, **settings: object) -> Room:
    gather_s = min(_GATHER_S, _GATHER_PACKETS * 8 * _WIRE_BYTES / case.rate_bps)
    room = Room(seed, gather_s if case.receivers > 8 else 0.0)
    bottleneck = Impairment(
        rate_bps=case.rate_bps, queue_s=case.queue_s, policer_packets=case.policer_packets
    )
    air = Impairment(delay_s=case.rtt_s / 2, jitter_s=case.jitter_s, keeps_order=True, beacon_s=case.beacon_s)
    data = bytes(size or round(case.achievable_bps * case.seconds / 8))
    link = Impairment() if case.slow_ports else _joined(bottleneck, air)
    sender = room.add_sender(data, link=link, receivers=case.receivers, **settings)  # type: ignore[arg-type]
    sender.timer_slack_s = _TIMER_SLACK_S
    for number in range(case.receivers):
        is_slow = number < case.slow_ports
        loss = case.loss * (1 if is_slow else 1 - case.loss_spread * number / max(1, case.receivers - 1))
        port = (
            _joined(bottleneck, air) if is_slow else Impairment(delay_s=air.delay_s * bool(case.slow_ports))
        )
        back = Impairment(delay_s=case.rtt_s / 2, loss=case.feedback_loss)
        host = room.add_receiver(
            replace(port, loss=loss, burst=case.burst), back, buffer_bytes=case.buffer_bytes
        )
        host.keeps_output = False
    return room


def _joined(bottleneck: Impairment, air: Impairment) -> Impairment:
    return replace(
        air,
        rate_bps=bottleneck.rate_bps,
        queue_s=bottleneck.queue_s,
        policer_packets=bottleneck.policer_packets,
    )


def measure(case: Case, seed: int) -> Figures:
    room, random = build(case, seed), Random(seed)
    clock, sender, limit_s = room.clock, room.senders[0], 5 * case.seconds + 30
    competitor = _competitor(room, case)
    if case.has_competitor:
        clock.at(random.choice([0.0, _LATE_S]), competitor.start)
    room.run(0)
    clock.run(limit_s, lambda: sender.machine.started)
    began, reports, competed_bytes = clock.now, sender.feedback_count, competitor.delivered_bytes
    if case.outage_s:
        clock.at(began + random.uniform(0.1, 0.6) * case.seconds, partial(sender.unplug, case.outage_s))
    for turn in range(round(limit_s / case.sender_stall_s / 4) if case.sender_stall_s else 0):
        clock.at(began + 4 * turn * case.sender_stall_s, partial(sender.stall, case.sender_stall_s))
    for second in range(round(limit_s) if case.receiver_stall_s else 0):
        clock.at(began + second + 0.5, partial(random.choice(room.receivers).stall, case.receiver_stall_s))
    clock.run(began + limit_s, lambda: room.committed == case.receivers)
    seconds, result = clock.now - began, sender.machine.result()
    ideal_s = case.seconds + case.outage_s + case.rtt_s + case.jitter_s + case.beacon_s
    return Figures(
        share=min(1.0, ideal_s / (seconds if room.committed == case.receivers else inf)),
        waste=max(0.0, result.transmissions * (1 - case.loss) / max(1, result.packets) - 1),
        reports_per_s=(sender.feedback_count - reports) / seconds,
        competitor_share=8 * (competitor.delivered_bytes - competed_bytes) / seconds / case.rate_bps,
    )


def lasting_shares(case: Case, seed: int, is_tcp_first: bool, seconds: float = 30.0) -> tuple[float, float]:
    """Of the bottleneck: our new packets, without repairs, and a TCP flow. The first fifth is left out."""
    room = build(case, seed, size=round(1.1 * seconds * case.rate_bps / 8))
    competitor = _competitor(room, case)
    room.clock.at(0.0 if is_tcp_first else _LATE_S, competitor.start)
    room.run(seconds / 5)
    sender = room.senders[0].machine
    packets, competed_bytes = sender.result().packets, competitor.delivered_bytes
    room.run(seconds)
    link_bytes = 0.8 * seconds * case.rate_bps / 8
    own_bytes = (sender.result().packets - packets) * _WIRE_BYTES
    return own_bytes / link_bytes, (competitor.delivered_bytes - competed_bytes) / link_bytes


def _competitor(room: Room, case: Case) -> TcpFlow:
    wire = room.receivers[0].inward if case.slow_ports else room.senders[0].outward
    return TcpFlow(room.clock, wire, case.rtt_s)
