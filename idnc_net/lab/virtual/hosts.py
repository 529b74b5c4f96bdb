"""The real state machines on hosts in virtual time, each with its source or sink."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby
from math import inf
from operator import attrgetter
from random import Random
from typing import Protocol

from idnc_net.errors import IdncError
from idnc_net.lab.virtual.memory import MemoryShelf
from idnc_net.lab.virtual.network import Clock, Impairment, Wire
from idnc_net.protocol.blocks.composer import Composer
from idnc_net.protocol.blocks.layout import Layout, block_bytes_for
from idnc_net.protocol.blocks.original import BytesFiles, Original, finished
from idnc_net.protocol.blocks.shelf import Shelf
from idnc_net.protocol.events import (
    Abandon,
    Address,
    Begin,
    Commit,
    Discard,
    HashPrefix,
    Inquire,
    Notice,
    Prepare,
    Read,
    ReceiverEvent,
    Rewind,
    TakeStock,
)
from idnc_net.protocol.hashing import hashes_of
from idnc_net.protocol.receiver.machine import Receiver
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.sender.machine import Sender
from idnc_net.protocol.sender.tracing import Record
from idnc_net.protocol.settings import ReceiverSettings, SenderSettings, packets_in
from idnc_net.protocol.wire.buffers import Batch
from idnc_net.protocol.wire.limits import MAX_MESSAGE
from idnc_net.protocol.wire.messages import Announce

_CHUNK_BYTES = 1 << 16


class Unicast(Address):
    """The source of a datagram that came by unicast, and so to another socket."""


class Switch(Protocol):
    """What a host needs of its room."""

    clock: Clock
    random: Random
    committed: int

    def multicast(self, source: Address, datagrams: list[bytes]) -> None: ...
    def unicast(self, source: Address, destination: Address, datagrams: list[bytes]) -> None: ...


class _Host:
    def __init__(self, room: Switch, inward: Impairment, outward: Impairment) -> None:
        self.room, self.clock = room, room.clock
        self.inward = Wire(room.clock, inward, room.random.getrandbits(32))
        self.outward = Wire(room.clock, outward, room.random.getrandbits(32))
        self.notices: list[Notice] = []
        self.running = False
        self.ended_at = inf
        self.timer_slack_s = 0.0
        """Its timers ring late by up to this much."""
        self._alarm_at, self._stalled_until, self._resting_until = inf, 0.0, 0.0
        self._socket: list[tuple[Address, list[bytes], float]] = []

    def stall(self, seconds: float) -> None:
        """Its process does not run, and datagrams wait in its socket."""
        self._stalled_until = self.clock.now + seconds
        self.clock.at(self._stalled_until, self._wake)

    def kill(self) -> None:
        self.running = False

    def unplug(self, seconds: float) -> None:
        def switch(up: bool) -> None:
            self.inward.up = self.outward.up = up

        switch(False)
        self.clock.at(self.clock.now + seconds, partial(switch, True))

    def said(self, words: str) -> bool:
        return any(words in f"{notice.message} {notice.fields}" for notice in self.notices)

    def step(self) -> None:
        if self.running and self.clock.now >= self._stalled_until:
            self._advance()

    def _advance(self) -> None:
        raise NotImplementedError

    def _take(self, arrivals: list[tuple[Address, list[bytes], float]]) -> float:
        """Returns how long the socket may then be left unread."""
        raise NotImplementedError

    def _receive(self, address: Address, datagrams: list[bytes]) -> None:
        if not self.running:
            return
        if self._socket and self._socket[-1][0] == address and type(self._socket[-1][0]) is type(address):
            self._socket[-1][1].extend(datagrams)
            self._socket[-1] = address, self._socket[-1][1], self.clock.now
        else:
            self._socket.append((address, list(datagrams), self.clock.now))
        if self.clock.now >= self._resting_until:
            self._wake()

    def _wake(self) -> None:
        now = self.clock.now
        if now < self._stalled_until:
            return
        arrivals, self._socket = self._socket, []
        if arrivals and self.running and (rest_s := self._take(arrivals)) and now >= self._resting_until:
            self._resting_until = now + rest_s
            self.clock.at(self._resting_until, self._wake)
        self.step()

    def _rest(self, done: bool, due: float) -> None:
        if done:
            self.running, self.ended_at = False, self.clock.now
        elif due < self._alarm_at:
            self._alarm_at = due
            late_s = self.timer_slack_s and self.timer_slack_s * self.room.random.random()
            self.clock.at(due + late_s, partial(self._ring, due))

    def _ring(self, due: float) -> None:
        if due == self._alarm_at:
            self._alarm_at = inf
            self.step()


class SenderHost(_Host):
    """A file is all there from the start. A pipe holds the first `written` bytes, and ends after the last."""

    def __init__(
        self, room: Switch, number: int, data: bytes, settings: SenderSettings, link: Impairment
    ) -> None:
        super().__init__(room, Impairment(), link)
        self.data, self.written, self.settings = data, len(data), settings
        self.address = Address(f"sender{number}", 1)
        self.feedback_count = 0
        self._ends: deque[int] = deque()
        self.trace: Callable[[Record], None] | None = None
        self.new_original = self._original_of_data

    def _original_of_data(self) -> Original:
        size = len(self.data)
        block_bytes = self.settings.blocks.block_bytes if self.settings.blocks else block_bytes_for(size)
        return Original(Layout([size], block_bytes), BytesFiles(self.data))

    def start(self) -> None:
        self._original = self.new_original()
        self._composer: Composer | None = None
        self.settings = replace(self.settings, block_count=self._original.layout.count)
        self.machine = Sender(self.settings, self.room.random.getrandbits(64), self.clock.now, self.trace)
        self.running, self._offset, self._alarm_at = True, 0, inf
        self.step()

    def overhear(self, source: Address, datagrams: list[bytes]) -> None:
        for datagram in (
            datagrams if self.running and self.inward.up and not self.machine.scheduler.current else ()
        ):
            self.machine.overhear(datagram, source, self.clock.now)

    def write(self, count: int) -> None:
        self.written += count
        self._ends.append(self.written)
        self.step()

    def deliver(self, address: Address, datagrams: list[bytes]) -> None:
        self.feedback_count += len(datagrams)
        self._receive(address, datagrams)

    def _take(self, arrivals: list[tuple[Address, list[bytes], float]]) -> float:
        for address, datagrams, arrived in arrivals:
            for datagram in datagrams:
                self.machine.handle(datagram, address, arrived)
        return self.machine.rest_s()

    def _advance(self) -> None:
        machine, now = self.machine, self.clock.now
        self._serve(machine, now)
        for audience, trains in groupby(machine.poll(now), attrgetter("audience")):
            datagrams = [datagram for train in trains for datagram in train.datagrams()]
            for to in audience:
                room = self.room
                send = (
                    partial(room.unicast, self.address, to) if to else partial(room.multicast, self.address)
                )
                self.outward.carry(datagrams, send)
        self._rest(machine.done, now if machine.events else machine.due)

    def _serve(self, machine: Sender, now: float) -> None:
        while machine.events:
            match machine.events.popleft():
                case Read(plan):
                    self._composer = Composer(self._original, plan) if plan else None
                case HashPrefix(length):
                    machine.prefix_hashed(length, finished(self._original.hash_prefix(length)), now)
                case Inquire(datagram, address):
                    self.outward.carry([datagram], partial(self.room.unicast, self.address, address))
                case Notice() as notice:
                    self.notices.append(notice)
        if self.settings.framing:
            self._read_messages(machine, now)
        elif self.settings.size is None:
            self._read_pipe(machine, now)
        while machine.wants_input and self._composer:
            machine.fill(self._composer.read_into(machine.vacancy()), now)
            if self._composer.is_finished:
                machine.finish(None, now)

    def _read_messages(self, machine: Sender, now: float) -> None:
        """Each write is one."""
        self._ends = self._ends or deque([self.written] * (self.written > self._offset))
        while machine.wants_input and self._ends:
            end = min(self._ends[0], self._offset + MAX_MESSAGE)
            machine.feed(self.data[self._offset : end], now)
            if end == self._ends[0]:
                self._ends.popleft()
            self._offset = end
        if machine.wants_input and self._offset >= len(self.data):
            machine.finish(hashes_of(self.data), now)

    def _read_pipe(self, machine: Sender, now: float) -> None:
        while machine.wants_input and self._offset < self.written:
            room = machine.vacancy()[: min(self.written - self._offset, _CHUNK_BYTES)]
            room[:] = self.data[self._offset : self._offset + len(room)]
            self._offset += len(room)
            machine.fill(len(room), now)
        if machine.wants_input and self._offset >= len(self.data):
            machine.finish(hashes_of(self.data), now)


class ReceiverHost(_Host):
    """Its sink is a file, which survives a restart, or else a pipe. It takes `sink_bps` at most."""

    def __init__(
        self, room: Switch, settings: ReceiverSettings, link: Impairment, back: Impairment, is_file: bool
    ) -> None:
        super().__init__(room, link, back)
        self.settings = replace(settings, buffer_packets=packets_in(settings.buffer_bytes))
        self.is_file = is_file
        self.address = Address(settings.label, 0)
        self.air: Wire | None = None
        """A further hop that only multicast takes."""
        self.output = bytearray()
        self.keeps_output = True
        """Otherwise it drops what it gets, and so asks for a plain stream, in which zeros cross too."""
        self.new_shelf: Callable[[Announce], Shelf] = lambda announce: MemoryShelf(self.output, announce)
        self.shelf: Shelf | None = None
        self._blocks: BlockOutput | None = None
        self.committed = self.ever_committed = False
        self.sink_bps = inf
        self.sink_busy_until = 0.0
        self.latest_chunk = memoryview(b"")
        self.on_output: Callable[[], None] | None = None

    def start(self) -> None:
        if not self.keeps_output:
            self.settings = replace(self.settings, reads_records=False)
        self.close_shelf()
        self.machine = Receiver(self.settings, self.room.random.getrandbits(64), self.clock.now)
        self.running, self.committed, self._alarm_at = True, False, inf
        if not self.is_file:
            self.output.clear()
        self.step()

    def deliver(self, address: Address, datagrams: list[bytes]) -> None:
        if self.clock.now < max(self._resting_until, self._stalled_until):
            free = self.settings.buffer_packets * 16 // 15 - sum(
                len(waiting) for _, waiting, _ in self._socket
            )
            datagrams = datagrams[: max(0, free)]
        if datagrams:
            self._receive(address, datagrams)

    def _take(self, arrivals: list[tuple[Address, list[bytes], float]]) -> float:
        for address, datagrams, arrived in arrivals:
            batch, is_unicast = Batch.of(datagrams), isinstance(address, Unicast)
            rest_s = self.machine.handle(batch, Address(*address), arrived, is_unicast)
        return rest_s

    def _advance(self) -> None:
        machine, now = self.machine, self.clock.now
        self._serve(machine, now)
        while machine.has_output and self.sink_busy_until <= now and (chunk := machine.read(now)) is not None:
            if self._blocks:
                self._attempt(partial(self._blocks.assembler.feed, chunk))
            elif self.keeps_output:
                self.output += chunk
            self.sink_busy_until = now + 8 * len(chunk) / self.sink_bps
            self.latest_chunk = chunk
            if self.on_output:
                self.on_output()
        machine.release(is_full=self.sink_busy_until > now)
        self._serve(machine, now)
        for datagram, address in machine.poll(now):
            self.outward.carry([datagram], partial(self.room.unicast, self.address, address))
        self._serve(machine, now)
        self._rest(
            machine.done, min(machine.due, self.sink_busy_until if self.sink_busy_until > now else inf)
        )

    def _serve(self, machine: Receiver, now: float) -> None:
        while machine.events and self.running:
            self._attempt(partial(self._carry_out, machine.events.popleft(), now))
        if machine.done:
            self.close_shelf()

    def _attempt(self, job: Callable[[], None]) -> None:
        try:
            job()
        except IdncError as error:
            self.machine.fail(str(error), self.clock.now)

    def _carry_out(self, event: ReceiverEvent, now: float) -> None:
        machine, blocks = self.machine, self._blocks
        match event:
            case Prepare(announce) if announce.blocks and self.is_file and self.settings.reads_records:
                self.shelf = self.new_shelf(announce)
                self._blocks = BlockOutput(announce, self.shelf)
                machine.prepared(self._blocks, now)
            case Prepare(announce):
                output = Output(announce, rewindable=self.is_file)
                output.resume(self.output)
                machine.prepared(output, now)
            case Abandon():
                self.close_shelf()
            case Begin(plain_from) if blocks:
                blocks.assembler.begin(plain_from)
            case TakeStock(seal) if blocks:
                machine.stock_taken(blocks.assembler.take_stock(seal), now)
            case Rewind() | Discard() if self.is_file:
                self.output.clear()
            case Commit():
                if blocks and self.shelf:
                    blocks.assembler.complete()
                    self.shelf.commit()
                self.committed = self.ever_committed = True
                self.room.committed += 1
                machine.committed(now)
            case Notice():
                self.notices.append(event)

    def close_shelf(self) -> None:
        if self.shelf:
            self.shelf.close()
        self.shelf = self._blocks = None
