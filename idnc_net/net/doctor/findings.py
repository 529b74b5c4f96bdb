"""What `idnc doctor` has observed, and what follows from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum

from idnc_net.net.udp.interfaces import Route
from idnc_net.protocol.advice import KEY_ADVICE, Obstacle
from idnc_net.protocol.results import Outcome, ReceiveResult, ReceiverSummary
from idnc_net.protocol.settings import AMPLE_BUFFER_PACKETS
from idnc_net.protocol.wire.limits import MIN_DATAGRAM
from idnc_net.units import format_seconds

_UNDERWAY = (Outcome.WAITING, Outcome.RECEIVING)


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAULT = "FAULT"


@dataclass(frozen=True, slots=True)
class Finding:
    level: Level
    text: str


@dataclass(slots=True)
class Peer:
    """Another doctor."""

    host: str
    address: str
    found_at: float
    feedback_port: int | None = None
    """Known once its multicast is heard."""
    datagram_bytes: int = 0
    """The largest that it sends."""
    incoming: ReceiveResult | None = None
    """Its test, as received here."""
    outgoing: ReceiverSummary | None = None
    """This host's test, as received there."""
    is_unanswered: bool = False
    """It says that it hears this host and gets no answer."""
    is_settled: bool = False
    has_left: bool = False
    """It fell silent before the tests had ended."""

    @property
    def outcomes(self) -> list[Outcome]:
        return [test.outcome if test else Outcome.JOINING for test in (self.incoming, self.outgoing)]

    @property
    def is_underway(self) -> bool:
        return any(outcome in _UNDERWAY for outcome in self.outcomes)


@dataclass(slots=True)
class Evidence:
    route: Route
    expected: int | None
    wait_s: float
    feedback_port: int = 0
    buffer_packets: int = 0
    peers: dict[str, Peer] = field(default_factory=dict)
    strangers: dict[str, str] = field(default_factory=dict)
    """By address, why a sender's datagrams cannot be opened."""
    other_sender: str | None = None
    """The address of a sender that is no doctor."""
    troubles: list[str] = field(default_factory=list)
    """Of this host's own."""
    obstacle: Obstacle | None = None


def diagnose(evidence: Evidence) -> list[Finding]:
    findings = list(_this_host(evidence))
    for peer in evidence.peers.values():
        who = f"{peer.host} ({peer.address})"
        if peer.has_left:
            findings.append(_fault(f"{who} fell silent during the test: check its link, and run both again"))
        else:
            findings += [_incoming(peer, f"from {who}", evidence), _outgoing(peer, f"to {who}", evidence)]
    for address, reason in evidence.strangers.items():
        kind = "version" if reason == "other version" else "key"
        findings.append(_fault(f"{kind} mismatch: a sender at {address} is heard, but {KEY_ADVICE[reason]}"))
    findings += _absentees(evidence)
    if evidence.obstacle and any(finding.level is Level.FAULT for finding in findings):
        level = Level.FAULT if evidence.obstacle.is_seen else Level.WARNING
        findings.append(Finding(level, evidence.obstacle.advice))
    return findings


def _this_host(evidence: Evidence) -> Iterator[Finding]:
    route, packets = evidence.route, evidence.buffer_packets
    where = f"interface {route.interface.name} ({route.source}, MTU {route.interface.mtu}), {route.why}"
    if route.source.is_loopback:
        yield Finding(Level.WARNING, f"{where}: it reaches no other host")
    else:
        yield Finding(Level.OK, where)
    yield from map(_fault, evidence.troubles)
    if packets < AMPLE_BUFFER_PACKETS:
        yield Finding(
            Level.WARNING,
            f"small socket buffers, of {packets} datagrams, can slow a fast transfer: raise the limit, "
            "on Linux with `sysctl -w net.core.rmem_max=4194304`",
        )
    else:
        yield Finding(Level.OK, f"socket buffers hold {packets:,} datagrams")


def _incoming(peer: Peer, way: str, evidence: Evidence) -> Finding:
    test = peer.incoming
    if peer.feedback_port is None:
        return _fault(f"{way}: multicast does not arrive here. {_multicast_advice(evidence, 'this host')}")
    if test is None or test.sender is None:
        return _fault(f"{way}: multicast arrives, but {_feedback_advice(peer.feedback_port, 'that host')}")
    return _measured(way, test, peer.datagram_bytes, f"loss {test.loss:.1%}")


def _outgoing(peer: Peer, way: str, evidence: Evidence) -> Finding:
    if test := peer.outgoing:
        figures = f"loss {test.loss:.1%}, round trip {format_seconds(test.rtt_s)}"
        return _measured(way, test, evidence.route.standard_bytes, figures)
    if peer.is_unanswered:
        return _fault(
            f"{way}: multicast arrives, but {_feedback_advice(evidence.feedback_port, 'this host')}"
        )
    return _fault(f"{way}: multicast does not arrive there. {_multicast_advice(evidence, 'that host')}")


def _measured(way: str, test: ReceiveResult | ReceiverSummary, sent_bytes: int, figures: str) -> Finding:
    mtu_advice = "Check the MTU of each interface, switch and tunnel on the way"
    if not test.datagram_bytes:
        return _fault(f"{way}: only large packets vanish: none of {MIN_DATAGRAM} bytes arrives. {mtu_advice}")
    if test.outcome is not Outcome.VERIFIED:
        cause = test.cause or "it took too long"
        return _fault(
            f"{way}: the test did not finish ({figures}): {cause}. Check the link, and run it again"
        )
    if test.datagram_bytes < sent_bytes:
        return _fault(
            f"{way}: only large packets vanish: the largest datagram that arrived has {test.datagram_bytes} "
            f"bytes, of {sent_bytes} ({figures}). Transfers will use smaller ones. {mtu_advice}"
        )
    return Finding(Level.OK, f"{way}: by multicast, {figures}")


def _absentees(evidence: Evidence) -> Iterator[Finding]:
    found, within = len(evidence.peers) + len(evidence.strangers), f"within {evidence.wait_s:g} s"
    if found >= (evidence.expected or 1):
        return
    heard = f"only {found} of {evidence.expected} other hosts were" if found else "no other doctor was"
    advice = f"multicast does not arrive. {_multicast_advice(evidence, 'each host')}"
    if evidence.other_sender:
        advice = (
            f"check its --group and --interface, since multicast from {evidence.other_sender} does arrive"
        )
    yield _fault(
        f"{heard} heard {within}. Run `idnc doctor` on each host at the same time. If it ran, {advice}"
    )


def _multicast_advice(evidence: Evidence, host: str) -> str:
    return (
        f"Check that the firewall of {host} lets in UDP port {evidence.route.port} and IGMP or MLD, that --group "
        "and --interface agree, the switch's IGMP snooping, and --ttl if a router is between. If multicast cannot "
        "reach, send with --unicast, and receive with --from"
    )


def _feedback_advice(port: int, host: str) -> str:
    return f"feedback does not return. Check that the firewall of {host} lets in UDP port {port}, and the route to it"


def _fault(text: str) -> Finding:
    return Finding(Level.FAULT, text)
