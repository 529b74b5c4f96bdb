"""The tests of `idnc doctor`. Every host does the same, so there are no roles to give out.

A doctor serves a small transfer named `idnc:doctor ID HOST`, listens for such names, and receives each other
one under the label `ID HOST`. If the other's sender does not answer, it says so by the one way known to work,
multicast: it offers an empty transfer named `idnc:unanswered ID OTHER_ID`.
"""

from __future__ import annotations

import asyncio
import secrets
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from functools import partial

from idnc_net.net.api import TransferError, receive_stream, send
from idnc_net.net.doctor.findings import Evidence, Peer
from idnc_net.net.options import Network
from idnc_net.net.udp.interfaces import find_route
from idnc_net.net.udp.obstacles import Obstacles
from idnc_net.net.udp.sockets import buffer_bytes, group_socket
from idnc_net.protocol.advice import KEY_ADVICE
from idnc_net.protocol.events import Notice
from idnc_net.protocol.results import ReceiveResult, SendResult
from idnc_net.protocol.settings import packets_in
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.codec import Codec, read_header
from idnc_net.protocol.wire.messages import Announce, Malformed

MOST_PEERS = 16
"""Every host receives from every other at once."""

_TEST, _UNANSWERED = "idnc:doctor", "idnc:unanswered"
_TEST_BYTES, _TEST_BPS = 400_000, 5e6  # 280 packets measure a loss to a few points, and burden no network
_TICK_S = 0.1
_QUIET_S = 3.0
_ANSWER_S = 2.0  # twenty announcements
_PATIENCE_S, _LONGEST_TEST_S = 6.0, 20.0


class Checkup:
    def __init__(
        self, network: Network, expected: int | None, wait_s: float, tell: Callable[[str], None]
    ) -> None:
        self.evidence = Evidence(find_route(network.group, network.interface), expected, wait_s)
        self._network, self._tell, self._id = network, tell, secrets.token_hex(4)
        self._label = f"{self._id} {''.join(filter(str.isprintable, socket.gethostname()))[:40]}"
        self._tasks: list[asyncio.Task[object]] = []
        self._heard_at: dict[str, float] = {}
        self._began = self._news_at = time.monotonic()

    async def run(self) -> None:
        loop, obstacles = asyncio.get_running_loop(), Obstacles(self.evidence.route)
        with closing(group_socket(self.evidence.route)) as group:
            self.evidence.buffer_packets = packets_in(buffer_bytes(group))
            loop.add_reader(group, self._listen, group)
            self._spawn(self._offer())
            try:
                while not self._is_over(time.monotonic()):
                    await asyncio.sleep(_TICK_S)
                    if not (self.evidence.obstacle and self.evidence.obstacle.is_seen):
                        self.evidence.obstacle = obstacles.find()
                    for task in filter(asyncio.Task.done, self._tasks):
                        task.result()
            finally:
                loop.remove_reader(group)
                for task in self._tasks:
                    task.cancel()
                await asyncio.gather(*self._tasks, return_exceptions=True)

    def _is_over(self, now: float) -> bool:
        evidence = self.evidence
        for key, peer in evidence.peers.items():
            if not peer.is_settled:
                has_ended = all(outcome.is_final for outcome in peer.outcomes)
                limit_s = _LONGEST_TEST_S if peer.is_underway else _PATIENCE_S
                peer.has_left = not has_ended and now - self._heard_at.get(key, now) > _QUIET_S
                peer.is_settled = has_ended or peer.has_left or now - peer.found_at > limit_s
        if (
            not all(peer.is_settled for peer in evidence.peers.values())
            or now - self._news_at < self._linger_s
        ):
            return False
        found = len(evidence.peers) + len(evidence.strangers)
        return found >= (evidence.expected or 1) or now - self._began >= evidence.wait_s

    @property
    def _linger_s(self) -> float:
        """For more hosts to come, and for those found to finish with this one."""
        return _QUIET_S if self.evidence.peers or self.evidence.strangers else 0.0

    def _spawn(self, work: Coroutine[None, None, object]) -> None:
        self._tasks.append(asyncio.create_task(work))

    def _meet(self, label: str, address: str) -> Peer | None:
        """The peer of this label, unless it is this doctor, one too many, or dealt with."""
        key, _, host = label.partition(" ")
        peers = self.evidence.peers
        if key not in peers and key != self._id and len(peers) < MOST_PEERS:
            self._news_at = time.monotonic()
            peers[key] = Peer(host, address, self._news_at)
            self._tell(f"Testing with {host} ({address})")
        return peers[key] if key in peers and not peers[key].is_settled else None

    async def _offer(self) -> None:
        await send(
            b"\xff" * _TEST_BYTES,  # zeros would not be sent
            self._network,
            name=f"{_TEST} {self._label}",
            receivers=1,
            rate_bps=_TEST_BPS,
            serve=True,
            on_notice=self._on_notice,
            on_progress=self._on_outgoing,
        )

    def _on_notice(self, notice: Notice) -> None:
        evidence, route = self.evidence, self.evidence.route
        if isinstance(port := notice.fields.get("feedback_port"), int):
            evidence.feedback_port = port
            self._tell(f"On {route.interface.name}, group {route.group_text}, feedback port {port}.")
            self._tell(f"Run the same `idnc doctor` on the other hosts within {evidence.wait_s:g} s.")
        elif notice.message == "datagrams cannot be sent":
            evidence.troubles.append(
                f"{notice.message} ({notice.fields['cause']}): {notice.fields['advice']}"
            )

    def _on_outgoing(self, result: SendResult) -> None:
        for receiver in result.receivers:
            if peer := self._meet(receiver.name, receiver.address):
                peer.outgoing = receiver

    def _listen(self, group: socket.socket) -> None:
        with suppress(OSError):
            for _ in range(256):
                datagram, (address, port, *_) = group.recvfrom(2048)
                try:
                    header = read_header(datagram)
                    if header.kind == Kind.ANNOUNCE:
                        announce = Codec(header.transfer, self._network.key).unpack(header, datagram)
                        assert isinstance(announce, Announce)
                        self._on_announce(announce, address, port)
                except Malformed as error:
                    self._on_stranger(address, error.reason)

    def _on_stranger(self, address: str, reason: str) -> None:
        strangers = self.evidence.strangers
        if reason in KEY_ADVICE and address not in strangers and len(strangers) < MOST_PEERS:
            strangers[address], self._news_at = reason, time.monotonic()

    def _on_announce(self, announce: Announce, address: str, port: int) -> None:
        kind, _, label = announce.name.partition(" ")
        key, _, other = label.partition(" ")
        if kind == _UNANSWERED:
            if other == self._id and key in self.evidence.peers:
                self.evidence.peers[key].is_unanswered = True
        elif kind != _TEST:
            self.evidence.other_sender = address
        elif (
            announce.name.isprintable() and len(key) == len(self._id) and (peer := self._meet(label, address))
        ):
            self._heard_at[key] = time.monotonic()
            if peer.feedback_port is None:
                peer.feedback_port, peer.datagram_bytes = port, announce.datagram_bytes
                self._spawn(self._take(announce.name, peer))
                self._spawn(self._complain_if_unanswered(key, peer))

    async def _take(self, name: str, peer: Peer) -> None:
        stream = receive_stream(self._network, name=name, label=self._label, on_progress=partial(_note, peer))
        with suppress(TransferError):
            async with stream:
                async for _ in stream:
                    pass

    async def _complain_if_unanswered(self, key: str, peer: Peer) -> None:
        await asyncio.sleep(_ANSWER_S)
        if peer.incoming is None or peer.incoming.sender is None:
            await send(b"", self._network, name=f"{_UNANSWERED} {self._id} {key}", serve=True)


def _note(peer: Peer, result: ReceiveResult) -> None:
    if not peer.is_settled:
        peer.incoming = result
