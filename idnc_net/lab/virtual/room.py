"""Hosts in virtual time, and the switch between them."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import partial
from random import Random

from idnc_net.lab.virtual.hosts import ReceiverHost, SenderHost, Unicast
from idnc_net.lab.virtual.network import Clock, Impairment
from idnc_net.policies import load_policy
from idnc_net.protocol.blocks.layout import block_bytes_for
from idnc_net.protocol.events import (
    Address,
)
from idnc_net.protocol.settings import ReceiverSettings, SenderSettings
from idnc_net.protocol.wire.messages import Blocks

LAN = Impairment(delay_s=0.0002)


class Room:
    """Hosts on one switch. Each starts when `run` is first called, or at its `start_s`."""

    def __init__(self, seed: int = 0, gather_s: float = 0.0) -> None:
        """With `gather_s`, plain links get their multicast in batches of that long, which is quicker to simulate."""
        self.clock, self.random = Clock(), Random(seed)
        self.committed = 0
        self._gather_s = gather_s
        self._gathered: dict[Address, list[bytes]] = {}
        self._direct: list[ReceiverHost] = []
        self.senders: list[SenderHost] = []
        self.receivers: list[ReceiverHost] = []
        self._planned_until = 0.0

    def add_sender(
        self,
        data: bytes,
        *,
        pipe: bool = False,
        link: Impairment = LAN,
        start_s: float = 0.0,
        **settings: object,
    ) -> SenderHost:
        tag = hashlib.sha256(data).digest()[:8]
        plain = SenderSettings(load_policy("mwvs"), "data", "data", None if pipe else len(data), tag)
        plain = replace(plain, secret=hashlib.sha256(tag).digest())
        if not pipe:
            plain = replace(plain, blocks=Blocks(block_bytes_for(len(data)), len(data)))
        self.senders.append(SenderHost(self, len(self.senders), data, replace(plain, **settings), link))  # type: ignore[arg-type]
        self.start(self.senders[-1], start_s)
        return self.senders[-1]

    def add_receiver(
        self,
        link: Impairment = LAN,
        back: Impairment = LAN,
        *,
        is_file: bool = True,
        start_s: float = 0.0,
        **settings: object,
    ) -> ReceiverHost:
        plain = ReceiverSettings(f"host{len(self.receivers) + 1}")
        self.receivers.append(ReceiverHost(self, replace(plain, **settings), link, back, is_file))  # type: ignore[arg-type]
        self.start(self.receivers[-1], start_s)
        return self.receivers[-1]

    def start(self, host: SenderHost | ReceiverHost, time: float) -> None:
        self.expect_until(time)
        self.clock.at(time, host.start)

    def expect_until(self, time: float) -> None:
        """Something is planned for then, so the run goes on even if every host has ended."""
        self._planned_until = max(self._planned_until, time)

    def run(self, until_s: float = 600.0) -> bool:
        """Returns whether every host had ended by then."""

        def finished() -> bool:
            return self.clock.now > self._planned_until and not any(
                host.running for host in self.senders + self.receivers
            )

        self.clock.run(until_s, finished)
        return finished()

    def multicast(self, source: Address, datagrams: list[bytes]) -> None:
        for sender in self.senders:
            sender.overhear(source, datagrams)
        if self._gather_s:
            if not self._gathered:
                self._direct = [host for host in self.receivers if not host.inward.is_plain]
                self.clock.at(self.clock.now + self._gather_s, self._hand_out)
            self._gathered.setdefault(source, []).extend(datagrams)
        for host in self._direct if self._gather_s else self.receivers:
            if host.air:
                host.air.carry(datagrams, partial(host.inward.carry, deliver=partial(host.deliver, source)))
            else:
                host.inward.carry(datagrams, partial(host.deliver, source))

    def _hand_out(self) -> None:
        gathered, self._gathered = self._gathered, {}
        for host in self.receivers:
            for source, datagrams in () if host in self._direct else gathered.items():
                host.inward.carry(datagrams, partial(host.deliver, source))

    def unicast(self, source: Address, destination: Address, datagrams: list[bytes]) -> None:
        for sender in self.senders:
            if sender.address == destination:
                sender.inward.carry(datagrams, partial(sender.deliver, source))
                return
        for host in self.receivers:
            if host.address == destination:
                host.inward.carry(datagrams, partial(host.deliver, Unicast(*source)))
