"""The receiver daemon."""

from __future__ import annotations

import asyncio
import hashlib
import os
import secrets
import socket
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from functools import partial
from time import monotonic

from idnc_net.net.daemon import Daemon
from idnc_net.net.options import Loss, Network
from idnc_net.net.storage.sinks import Sink, refuse_tree
from idnc_net.net.udp import membership
from idnc_net.net.udp.choice import check_transport, open_transport
from idnc_net.net.udp.direct import NO_SENDER_RUNS, NamedSender, family_of
from idnc_net.net.udp.following import Follower
from idnc_net.net.udp.interfaces import Route
from idnc_net.net.udp.sockets import buffer_bytes, direct_socket, feedback_socket, group_socket
from idnc_net.net.udp.transport import Arrivals, Transport, Unplugged
from idnc_net.protocol.advice import FORGETFUL_SWITCH, Obstacle
from idnc_net.protocol.blocks.records import Seal
from idnc_net.protocol.events import (
    Abandon,
    Address,
    Begin,
    Commit,
    Discard,
    Join,
    Notice,
    Prepare,
    Rewind,
    TakeStock,
)
from idnc_net.protocol.receiver.machine import Receiver
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.results import ReceiveResult
from idnc_net.protocol.settings import ReceiverSettings
from idnc_net.protocol.wire.buffers import Batch, Landing, Train
from idnc_net.protocol.wire.limits import STANDARD_DATAGRAM
from idnc_net.protocol.wire.messages import Announce

_SILENCE_S = membership.TURN_S / 2
_ANSWER_S = 1.5  # after which a sender that --from names is said not to answer
_CURE_S = 0.4  # a sender is heard at least twice in this time


class Receiving(Daemon[ReceiveResult]):
    def __init__(
        self,
        sink: Sink,
        new_sink: Callable[[], Sink] | None,
        loss: Loss,
        follower: Follower,
        on_notice: Callable[[Notice], None] | None,
        on_progress: Callable[[ReceiveResult], None] | None,
        named: NamedSender | None = None,
    ) -> None:
        """`new_sink` replaces a sink that was opened for a transfer which never began. Without it, that stays open."""
        super().__init__(follower, on_notice, on_progress)
        self._sink, self._loss = sink, loss
        self._incoming, self._outgoing = loss.channels()
        self._group: Transport = Unplugged()
        self._feedback: Transport = Unplugged()
        self._member: socket.socket | None = None
        self._new_sink, self._is_open, self._sink_lock = new_sink, False, asyncio.Lock()
        self._wanted: Announce | None = None
        self._named, self._why_silent = named, ""
        self._direct: dict[socket.AddressFamily, Transport] = {}
        """With --from, these take the place of `_feedback`, and last as long as the daemon."""
        self._unicast_handlers = replace(
            self._handlers,
            received=partial(self._on_arrivals, partial(self._take, is_unicast=True)),
            landing=self._landing,
        )
        sink.wake = self.step

    async def run(self, network: Network, settings: ReceiverSettings) -> ReceiveResult:
        self._kind = check_transport(network.transport)
        identity = hashlib.sha256(os.fsencode(f"{settings.label}\0{self._sink.identity}")).digest()[:8]
        settings = replace(settings, identity=identity, writes_file=self._sink.is_file)
        if named := self._named:
            settings = replace(settings, senders=named.addresses, likely_senders=named.likely_addresses)
        self.machine = Receiver(settings, secrets.randbits(64), monotonic())
        try:
            if named:
                await self._open_direct_sockets(named)
            return await self._drive()
        finally:
            try:
                await asyncio.gather(*(transport.aclose() for transport in self._direct.values()))
            finally:
                await self._sink.close()

    def result(self) -> ReceiveResult:
        return self.machine.result(self._sink.path)

    @property
    def _has_peers(self) -> bool:
        return self.machine.link is not None

    @property
    def _is_listening_in_vain(self) -> bool:
        link = self.machine.link
        return link is None or monotonic() - link.heard_at > _SILENCE_S

    @property
    def _is_at_ease(self) -> bool:
        return not self._is_listening_in_vain

    def _chores(self) -> list[Coroutine[None, None, None]]:
        asking = [self._find_why_silent(self._named, self._named.why_silent())] if self._named else []
        return [*super()._chores(), self._renew_membership(), *asking]

    async def _open_direct_sockets(self, named: NamedSender) -> None:
        for family in set(map(family_of, named.hosts)):
            granted = buffer_bytes(sock := direct_socket(family))
            way = self._direct[family] = await open_transport(
                self._kind, sock, named.scope, self._unicast_handlers
            )
        self.machine.resize(STANDARD_DATAGRAM, granted, way.buffer_packets, monotonic())
        self._notify(Notice("info", "asking", {"sender": named.shown, "buffer_bytes": granted}))

    async def _open_sockets(self, route: Route) -> tuple[str, dict[str, object]]:
        drops, scope = self.machine.drops, route.interface.index
        drops.allow(route.datagram_bytes)
        handlers = replace(self._handlers, landing=self._landing, longest_bytes=drops.longest_bytes)
        self._member = group_socket(route)
        granted = buffer_bytes(self._member)
        self._group = await open_transport(self._kind, self._member, scope, handlers)
        if not self._named:
            self._feedback = await open_transport(
                self._kind, feedback_socket(route), scope, self._unicast_handlers
            )
        self.machine.resize(route.datagram_bytes, granted, self._group.buffer_packets, monotonic())
        return "listening", {"buffer_bytes": granted}

    async def _close_sockets(self) -> None:
        group, feedback = self._group, self._feedback
        self._group, self._feedback, self._member = Unplugged(), Unplugged(), None
        try:
            await feedback.aclose()
        finally:
            await group.aclose()

    async def _looked(self, route: Route | None) -> None:
        ways = self._group, self._feedback, *self._direct.values()
        self.machine.note_overflow(sum(way.take_overflow() for way in ways))

    def _explain(self, obstacle: Obstacle | None) -> None:
        self.machine.explain(obstacle)

    def _landing(self) -> Landing | None:
        return self.machine.landing() if self._running and not self._loss.incoming else None

    def _likeliest_obstacle(self, awaited: str) -> Obstacle | None:
        """With --from, the group is only the better way, and unicast may do without it."""
        if not self._named:
            return super()._likeliest_obstacle(awaited)
        is_known = self._why_silent and not (self.machine.tether.codec or self.machine.tether.finding)
        return Obstacle(self._why_silent, is_seen=True) if is_known else None

    def _take(self, arrivals: Arrivals, is_unicast: bool = False) -> float:
        machine, rest_s = self.machine, 0.0
        for address, batch, arrived in arrivals:
            if self._loss.incoming:
                batch = Batch.of([datagram for datagram in batch.datagrams() if not self._incoming.lost()])
            rest_s = machine.handle(batch, address, arrived, is_unicast)
        return rest_s if not is_unicast or machine.tether.is_direct else 0.0

    def _way_to(self, address: Address) -> Transport:
        return self._direct[family_of(address.host)] if self._direct else self._feedback

    def _on_send_error(self, error: OSError) -> None:
        if (
            not self._named or self.machine.tether.codec
        ):  # until then, one of a name's addresses may have no route
            super()._on_send_error(error)

    def _advance(self, now: float) -> float | None:
        machine, sink = self.machine, self._sink
        if machine.events:
            self._carry_out_events()
        if sink.error:
            self._fail(str(sink.error))
        if machine.has_output:
            while not (is_full := sink.is_full) and (chunk := machine.read(now)) is not None:
                sink.write(chunk)
            machine.release(sink.borrowed_bytes, is_full)
        # Afresh, since a report says how long it has held the last packet, and writing took time.
        for datagram, address in machine.poll(monotonic()):
            way = self._way_to(address)
            if not (way.congested or (self._loss.feedback and self._outgoing.lost())):
                way.send([Train.of(datagram)], address)
        if machine.events:
            self._carry_out_events()
        return None if machine.done else machine.due

    def _carry_out_events(self) -> None:
        while self.machine.events:
            match self.machine.events.popleft():
                case Join(group, source, sender) if self._named:
                    self._follower.retarget(group, source, self._named.interface_towards(sender))
                    self._should_look.set()
                case Prepare(announce):
                    self._wanted = announce
                    self._spawn(self._prepare(announce))
                case Abandon():
                    self._wanted = None
                    self._spawn(self._abandon())
                case Begin(plain_from):
                    self._sink.begin(plain_from)
                case TakeStock(seal):
                    self._spawn(self._take_stock(seal))
                case Rewind() | Discard():
                    self._sink.empty()
                case Commit():
                    self._spawn(self._commit())
                case Notice() as notice:
                    self._notify(notice)

    def _fail(self, cause: str) -> None:
        self.machine.fail(cause, monotonic())

    def _stop(self) -> None:
        self.machine.stop(monotonic())

    async def _prepare(self, announce: Announce) -> None:
        async with self._sink_lock:
            if self._is_open:
                refuse_tree(announce, "a stream")
            output = Output(announce) if self._is_open else await self._sink.open(announce)
            self._is_open = True
        if announce is not self._wanted:
            return
        if output.offset:
            self._notify(Notice("info", "found a partial copy", {"bytes": output.offset}))
        self.machine.prepared(output, monotonic())

    async def _abandon(self) -> None:
        async with self._sink_lock:
            if self._is_open and self._new_sink:
                old, self._sink, self._is_open = self._sink, self._new_sink(), False
                self._sink.wake = self.step
                await old.close()

    async def _take_stock(self, seal: Seal | None) -> None:
        sink = self._sink
        stock = await sink.take_stock(seal)
        if sink is self._sink:
            self.machine.stock_taken(stock, monotonic())

    async def _commit(self) -> None:
        await self._sink.commit()
        self.machine.committed(monotonic())

    async def _find_why_silent(self, named: NamedSender, asking: Awaitable[str]) -> None:
        """A refusal stands, since later ones are not sent."""
        while True:
            why, _ = await asyncio.gather(asking, asyncio.sleep(_ANSWER_S))
            self._why_silent = self._why_silent if self._why_silent.startswith(NO_SENDER_RUNS) else why
            if self.machine.tether.codec:
                self._why_silent = ""
                return
            asking = named.why_silent()

    async def _renew_membership(self) -> None:
        is_told = False
        while True:
            is_idle_turn = await membership.next_turn()
            link, sock, route = self.machine.link, self._member, self._route
            is_in_vain = self._is_listening_in_vain or self.machine.tether.is_deaf(monotonic())
            if not (sock and route and (is_in_vain if link else is_idle_turn)):
                continue
            await membership.renew(sock, route)
            if (
                link
                and not (is_told or self.machine.tether.codec)
                and route.group.is_multicast
                and not route.source.is_loopback
            ):
                await asyncio.sleep(_CURE_S)
                if (
                    is_told := link.has_missed_some
                    and not self._is_listening_in_vain
                    and route is self._route
                ):
                    self._notify(Notice("warning", FORGETFUL_SWITCH))
