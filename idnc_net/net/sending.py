"""The sender daemon."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Coroutine
from contextlib import suppress
from time import monotonic

from idnc_net.errors import IdncError, UsageError
from idnc_net.net.daemon import Daemon
from idnc_net.net.options import Network
from idnc_net.net.storage.sources import Reader, Source
from idnc_net.net.udp import membership
from idnc_net.net.udp.choice import check_transport, open_transport
from idnc_net.net.udp.doors import Doors
from idnc_net.net.udp.following import Follower
from idnc_net.net.udp.interfaces import Route
from idnc_net.net.udp.overhearing import Ear
from idnc_net.net.udp.sockets import buffer_bytes, multicast_source, sender_socket
from idnc_net.net.udp.transport import Arrivals, Transport, Unplugged
from idnc_net.protocol.advice import Obstacle
from idnc_net.protocol.blocks.composer import Plan
from idnc_net.protocol.events import Address, HashPrefix, Inquire, Listen, Notice, Read
from idnc_net.protocol.results import SendResult
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.sender.tracing import Record
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.buffers import Train

_BULK_READ_BYTES = 1 << 16
_ENDING_S = 1.6  # with the goodbye, within the time that a stopped daemon waits
_TURN_S = 0.002


class Sending(Daemon[SendResult]):
    def __init__(
        self,
        source: Source,
        settings: SenderSettings,
        follower: Follower,
        on_notice: Callable[[Notice], None] | None,
        on_progress: Callable[[SendResult], None] | None,
        on_trace: Callable[[Record], None] | None,
    ) -> None:
        super().__init__(follower, on_notice, on_progress)
        self._source, self._name, self._is_framed = source, settings.name, settings.framing is not None
        self._machine = Sender(settings, secrets.randbits(64), monotonic(), on_trace)
        self._group = Address(str(follower.group), follower.port)
        self._transport: Transport = Unplugged()
        self._doors = Doors(self._handlers)
        self._port: int | None = None
        self._ear: Ear | None = None
        self._is_listening = True
        self._reading: asyncio.Task[None] | None = None
        self._awaited: Callable[[], bool] | None = None
        self._has_come = asyncio.Event()

    async def run(self, network: Network, start: asyncio.Event | None) -> SendResult:
        self._network, self._start = network, start
        return await self._drive()

    def result(self) -> SendResult:
        return self._machine.result()

    @property
    def _has_peers(self) -> bool:
        return self._machine.has_receivers

    @property
    def _is_listening_in_vain(self) -> bool:
        return not self._machine.started

    def _chores(self) -> list[Coroutine[None, None, None]]:
        return [*super()._chores(), self._renew_membership(), self._await_start()]

    async def _open_sockets(self, route: Route) -> tuple[str, dict[str, object]]:
        sock = sender_socket(route, self._network.ttl, self._port)
        self._port, granted = sock.getsockname()[1], buffer_bytes(sock)
        kind = check_transport(self._network.transport)
        self._transport = await open_transport(kind, sock, route.interface.index, self._handlers)
        await self._doors.keep_open(route, self._port, kind)
        self._machine.resize(route.datagram_bytes, route.group_text, multicast_source(route))
        self._listen(route if self._is_listening else None)
        return "offering", {"name": self._name, "feedback_port": self._port, "buffer_bytes": granted}

    async def _close_sockets(self) -> None:
        self._listen(None)
        transport, self._transport = self._transport, Unplugged()
        try:
            await self._doors.aclose()
        finally:
            await transport.aclose()

    async def _looked(self, route: Route | None) -> None:
        if self._route and self._port:
            await self._doors.keep_open(route, self._port, check_transport(self._network.transport))

    def _explain(self, obstacle: Obstacle | None) -> None:
        self._machine.explain(obstacle)

    def _take(self, arrivals: Arrivals) -> float:
        for address, batch, arrived in arrivals:
            for datagram in batch.datagrams():
                self._machine.handle(datagram, address, arrived)
        return self._machine.rest_s()

    def _advance(self, now: float) -> float | None:
        machine = self._machine
        trains = machine.poll(now, self._transport.congested or self._doors.congested)
        machine.departing(monotonic())
        for train in trains:
            for address in train.audience:
                door = self._doors.towards(address) if address else None
                (door or self._transport).send((train,), address or self._group)
        while machine.events:
            match machine.events.popleft():
                case Read(plan):
                    if self._reading:
                        self._reading.cancel()
                    self._reading = self._spawn(self._read(plan))
                case HashPrefix(length):
                    self._spawn(self._hash_prefix(length))
                case Listen(is_wanted):
                    self._is_listening = is_wanted
                    self._listen(self._route if is_wanted else None)
                case Inquire(datagram, address):
                    self._transport.send([Train.of(datagram)], address)
                case Notice() as notice:
                    self._notify(notice)
        if self._awaited and self._awaited():
            self._has_come.set()
        return None if machine.done else machine.due

    def _fail(self, cause: str) -> None:
        self._machine.fail(cause, monotonic())

    def _stop(self) -> None:
        """An endless source has no other end, so its viewers are given a moment to verify what they have."""
        reading, self._reading = self._reading, None
        if not (self._source.is_endless and reading):
            self._machine.stop(monotonic())
            return
        reading.cancel()
        self._machine.finish(self._source.reader(None).hashes(), monotonic())
        self._spawn(self._stop_soon())

    async def _stop_soon(self) -> None:
        await asyncio.sleep(_ENDING_S)
        self._machine.stop(monotonic())

    def _listen(self, route: Route | None) -> None:
        if self._ear:
            self._ear.close()
        self._ear = None
        with suppress(
            UsageError
        ):  # another program has the group's port, so only receivers can tell of a rival
            self._ear = Ear(route, self._overhear) if route else None

    def _overhear(self, datagram: bytes, address: Address) -> None:
        self._machine.overhear(datagram, address, monotonic())

    async def _renew_membership(self) -> None:
        while True:
            if await membership.next_turn() and self._ear and self._route:
                await membership.renew(self._ear.socket, self._route)

    async def _await_start(self) -> None:
        if self._start:
            await self._start.wait()
            self._machine.start(monotonic())

    async def _read(self, plan: Plan | None) -> None:
        try:
            reader = self._source.reader(plan)
            await (self._feed_messages(reader) if self._is_framed else self._fill_ring(reader))
            if _is_replaced():
                return
            if plan and plan.seal and self._machine.has_backlog:
                # On a slow link, reading is seconds ahead of sending.
                await self._until(lambda: not self._machine.has_backlog)
                await self._source.check_unchanged()
        except OSError as error:
            raise _unreadable(error) from None
        self._machine.finish(reader.hashes(), monotonic())

    async def _fill_ring(self, reader: Reader) -> None:
        machine = self._machine
        while not _is_replaced():
            if not machine.wants_input:
                await self._until(lambda: machine.wants_input)
            if not (count := await reader.read_into(machine.vacancy())):
                return
            if count >= _BULK_READ_BYTES:
                machine.fill(count, monotonic())
                self._loop.call_soon(self.step)  # by then the next read runs beside it
            else:
                self._fill(count)
                await reader.trickle(self._vacancy, self._fill)

    def _vacancy(self) -> memoryview | None:
        return self._machine.vacancy() if self._machine.wants_input else None

    def _fill(self, count: int) -> None:
        self._machine.fill(count, monotonic())
        self.step()

    async def _feed_messages(self, reader: Reader) -> None:
        machine, yield_at = self._machine, 0.0
        while (messages := await reader.read_messages()) is not None:
            for message in messages:
                if not machine.wants_input:
                    self.step()
                    await self._until(lambda: machine.wants_input)
                machine.feed(message, now := monotonic())
            self.step()
            if now >= yield_at:  # a caller's stream may never wait, and nothing else would then run
                await asyncio.sleep(0)
                yield_at = now + _TURN_S

    async def _until(self, holds: Callable[[], bool]) -> None:
        """It is asked again after each step."""
        try:
            while not holds():
                self._awaited = holds
                self._has_come.clear()
                await self._has_come.wait()
        finally:
            self._awaited = None if self._awaited is holds else self._awaited

    async def _hash_prefix(self, length: int) -> None:
        try:
            hashes = await self._source.hash_prefix(length)
        except OSError as error:
            raise _unreadable(error) from None
        self._machine.prefix_hashed(length, hashes, monotonic())


def _is_replaced() -> bool:
    """A step of the reading task's own has begun another pass. Its cancellation would act only at the next wait."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


def _unreadable(error: OSError) -> IdncError:
    return IdncError(f"cannot read the input: {error.strerror or error}; check it and send again")
