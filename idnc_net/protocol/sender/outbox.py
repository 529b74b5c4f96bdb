"""The datagrams that the sender is about to send, and the counts of all that it has."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import inf

from idnc_net.protocol.rate.pacer import Pacer
from idnc_net.protocol.wire.buffers import GROUP, Address, Audience, Run, Train
from idnc_net.protocol.wire.codec import Codec
from idnc_net.protocol.wire.messages import Coded, Control, Offer, Orders, Probe

_SHORT_BYTES = 8192  # a longer train leaves at once, since joining copies it


class Outbox:
    """Each method that adds returns the wire bytes that it took from the pacer, for all copies."""

    def __init__(self, codec: Codec, pacer: Pacer, header_bytes: int) -> None:
        self.codec, self.pacer, self.header_bytes = codec, pacer, header_bytes
        self.wire_bytes = self.unicast_bytes = self.transmissions = self.coded = 0
        self.direct: dict[int, Address] = {}
        """The receivers that are served by unicast, by id."""
        self._number = self._offers = self._turn = 0
        self._waiting: list[tuple[Run | bytes, Audience, bool]] = []
        """The flag lets it share a train. A sizer must not, since a virtual link passes a train whatever its MTU."""

    def add_control(self, message: Control, only: Iterable[Address | None] | None = None) -> int:
        """Unless `only` is given it goes to the group too, so that a receiver can tell when multicast is back."""
        audience, direct = GROUP, self.direct
        if only is not None:
            audience = tuple(only)
        elif direct and isinstance(message, Orders):
            audience = (None, *filter(None, (direct.get(order.receiver) for order in message.orders)))
        elif direct:
            audience = (None, *direct.values())
        self._number += 1
        return self._add(
            self.codec.pack(message, self._number), audience, may_join=isinstance(message, Probe)
        )

    def add_offer(self, offer: Offer, address: Address, most_bytes: float = inf) -> None:
        """Strangers draw these, so they take nothing from the pacer."""
        self._offers += 1
        if len(datagram := self.codec.pack(offer, self._offers)) <= most_bytes:
            self._waiting.append((datagram, (address,), False))
            self.wire_bytes += len(datagram) + self.header_bytes
            self.unicast_bytes += len(datagram) + self.header_bytes

    def add_runs(self, runs: Iterable[Run], audience: Audience = GROUP) -> int:
        wire_bytes = 0
        for run in runs:
            _, _, count, (_, _, _, size) = run
            self._waiting.append((run, audience, True))
            self.transmissions += count
            wire_bytes += count * (size + self.codec.framing_bytes + self.header_bytes)
        return self._spend(wire_bytes, audience)

    def add_coded(self, coded: Coded, audience: Audience = GROUP) -> int:
        self.transmissions += 1
        self.coded += 1
        return self._add(self.codec.pack_coded(coded), audience, may_join=True)

    def take(self) -> Iterator[Train]:
        """Short trains are joined if they can be, since each costs a system call and a wake-up at every receiver."""
        held: Train | None = None
        for train, may_join in self._frame():
            if held and may_join and (joined := held.joined(train)):
                train = joined
            elif held:
                yield held
            if may_join and len(train.data) < _SHORT_BYTES:
                held = train
            else:
                held = None
                yield train
        if held:
            yield held

    def _frame(self) -> Iterator[tuple[Train, bool]]:
        """Each train is framed only as it is asked for, so that the socket finds it in the processor's cache."""
        waiting, self._waiting = self._waiting, []
        self._turn += bool(waiting)
        for item, audience, may_join in waiting:
            if len(audience) > 1:  # they take turns at being last, which meets the fullest queue
                first = self._turn % len(audience)
                audience = audience[first:] + audience[:first]
            if isinstance(item, bytes):
                yield Train(item, len(item), audience), may_join
            else:
                for train in self.codec.pack_run(item, audience):
                    yield train, may_join

    def _add(self, datagram: bytes, audience: Audience, may_join: bool) -> int:
        self._waiting.append((datagram, audience, may_join))
        return self._spend(len(datagram) + self.header_bytes, audience)

    def _spend(self, wire_bytes: int, audience: Audience) -> int:
        if audience is not GROUP:
            self.unicast_bytes += wire_bytes * (len(audience) - (None in audience))
            wire_bytes *= len(audience)
        self.wire_bytes += wire_bytes
        self.pacer.spend(wire_bytes)
        return wire_bytes
