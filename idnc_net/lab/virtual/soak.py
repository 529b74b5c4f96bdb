"""Random fault schedules against the real state machines, in virtual time.

Whatever happens, no wrong byte is delivered, every host ends, and nobody claims a success that is not true.
A schedule of faults that the protocol is meant to survive must also end in success.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random

from idnc_net.coding.policies import built_in
from idnc_net.lab.virtual.hosts import ReceiverHost
from idnc_net.lab.virtual.network import Impairment, Wire
from idnc_net.lab.virtual.room import Room
from idnc_net.policies import load_policy
from idnc_net.protocol.events import Address
from idnc_net.protocol.results import Outcome
from idnc_net.protocol.wire.messages import Blocks, Framing
from idnc_net.protocol.wire.sealing import Key

_TIMEOUT_S = 6.0
_WAIT_S = 12.0
_END_S = 600.0
_POLICIES = ["mwvs"] * 6 + sorted(built_in(2.0))


class Schedule:
    def __init__(self, seed: int) -> None:
        self.room, self.random = Room(seed), Random(seed)
        self.faults: list[str] = []
        self.survivable = True
        self._violations: list[str] = []
        self._suspect: set[ReceiverHost] = set()
        pick = self.random.choice
        self._data = self.random.randbytes(pick([0, 1, 1374, 1375, 1376, 20_000, 60_000, 60_000, 150_000]))
        if self.random.random() < 0.3:
            start = self.random.randint(0, len(self._data))
            self._data = (self._data[:start] + bytes(5000) + self._data[start:])[: len(self._data)]
        self._is_pipe, count = self.random.random() < 0.35, self.random.randint(1, 4)
        self._key = pick([None, None, Key(self.random.randbytes(32))])
        self._has_unicast = self.random.random() < 0.35
        framings = [None, None, Framing(has_messages=True), Framing(latency_s=pick([0.01, 0.1, 1]))]
        self._framing = pick(framings) if self._is_pipe else None
        self._may_skip = self._framing is not None and self._framing.latency_s is not None
        self.survivable = not self._may_skip
        self.sender = self.room.add_sender(
            self._data,
            pipe=self._is_pipe,
            link=Impairment(rate_bps=pick([2e6, 1e8]), loss=pick([0, 0, 0.05])),
            start_s=self.random.uniform(0, 0.2),
            policy=load_policy(pick(_POLICIES)),
            receivers=count,
            wait_s=_WAIT_S,
            timeout_s=_TIMEOUT_S,
            rate_bps=pick([5e5, 1e6, None]),
            lockstep=len(self._data) <= 20_000 and not self._may_skip and self.random.random() < 0.15,
            key=self._key,
            framing=self._framing,
            unicast=self._has_unicast,
            blocks=None if self._is_pipe else Blocks(pick([1 << 7, 1 << 10, 1 << 14]), len(self._data)),
            first_number=pick([0, (1 << 32) - 20, 1 << 60]),
        )
        self._expected = [self._add_receiver(0.0) for _ in range(count)]
        if self._is_pipe and self.random.random() < 0.5:
            self._trickle()
        for fault in self.random.sample(_FAULTS, pick([0, 1, 1, 2, 3])):
            time = self.random.uniform(0.2, 1.5)
            self.faults.append(f"{fault.__name__} at {time:.2f} s")
            self.room.clock.at(time, partial(fault, self, pick(self._expected)))

    def run(self) -> list[str]:
        """The invariants that were broken."""
        self.room.expect_until(4.0)
        if not self.room.run(_END_S):
            return [*self._violations, "hang"]
        result = self.sender.machine.result()
        claimed = {summary.name for summary in result.receivers if summary.outcome is Outcome.VERIFIED}
        for host in self.room.receivers:
            name, own = host.settings.label, host.machine.result()
            if (own.status == 0 or (host.committed and not own.skipped)) and not self._holds_all(host):
                self._violations.append(f"false success at {name}")
            if name in claimed and not host.ever_committed:
                self._violations.append(f"false success at the sender, for {name}")
            if self.survivable and host in self._expected and own.status:
                self._violations.append(f"{name} failed: {own.cause}")
        if result.status == 0 and len(claimed) < len(self._expected):
            self._violations.append("false success at the sender")
        if self.survivable and result.status:
            self._violations.append(f"the sender failed: {result.verdict}")
        return self._violations

    def _holds_all(self, host: ReceiverHost) -> bool:
        is_live = host.machine.result().live
        return self.sender.data.endswith(host.output) if is_live else host.output == self.sender.data

    def _add_receiver(self, start_s: float, live: bool = False) -> ReceiverHost:
        pick = self.random.choice
        loss = pick([0, 0.05, 0.2, 0.45])
        link = Impairment(
            loss=loss,
            burst=pick([None, None, 3]) if loss else None,
            delay_s=pick([0.0002, 0.002, 0.05]),
            jitter_s=pick([0, 0, 0.005]),
            duplication=pick([0, 0, 0.1]),
            corruption=pick([0, 0, 0.03]),
            mtu=pick([1500] * 6 + [1400, 700]),
        )
        back = replace(link, loss=pick([0, 0.2]), burst=None, mtu=1500)
        is_file, is_pinned = (
            self.random.random() < 0.6,
            self.random.random() < (0.6 if self._has_unicast else 0.1),
        )
        host = self.room.add_receiver(
            link,
            back,
            is_file=is_file,
            start_s=start_s,
            timeout_s=_TIMEOUT_S,
            key=self._key,
            live=live,
            reads_records=self._framing is not None or self.random.random() < 0.85,
            senders=(self.sender.address,) if is_pinned else (),
        )
        host.air = Wire(self.room.clock, Impairment(), 0)
        host.air.up = not (is_pinned and self._has_unicast and self.random.random() < 0.6)
        if is_file and not self._is_pipe and host.settings.reads_records and self.random.random() < 0.3:
            host.output += self._data[: self.random.randint(0, len(self._data))]
            for at in self.random.sample(range(len(host.output)), min(len(host.output), pick([0, 1, 300]))):
                host.output[at] ^= 1
        host.on_output = partial(self._check_output, host)
        return host

    def _check_output(self, host: ReceiverHost) -> None:
        if host.is_file and not self._is_pipe and host.settings.reads_records:
            return  # its blocks come in any order, and nobody reads them before the end
        sound = self._data.startswith(host.output) or (host.settings.live and host.output in self._data)
        sound |= self._may_skip and bytes(host.latest_chunk) in self._data
        if not sound and host not in self._suspect:
            self._suspect.add(host)
            self._violations.append(f"wrong byte at {host.settings.label}")

    def _trickle(self) -> None:
        self.sender.written, time, left = 0, 0.0, len(self._data)
        while left:
            size = min(left, self.random.choice([1, 100, 1316, 20_000]))
            time, left = time + self.random.expovariate(20), left - size
            self.room.clock.at(time, partial(self.sender.write, size))

    def _after(self, most_s: float) -> float:
        return self.room.clock.now + self.random.uniform(0.01, most_s)

    def kill_receiver(self, host: ReceiverHost) -> None:
        self.survivable = False
        host.kill()

    def restart_receiver(self, host: ReceiverHost) -> None:
        # A pipe cannot be replayed, and the sender does not wait for one that was killed as it confirmed.
        if not host.running or host.committed or self._is_pipe or not self.sender.machine.started:
            self.survivable = False
        if host.running:
            host.kill()
            if host.output and self.random.random() < 0.3:
                host.output[self.random.randrange(len(host.output))] ^= 1
            self.room.start(host, self._after(1.0))

    def stop_receiver(self, host: ReceiverHost) -> None:
        self.survivable = False
        host.machine.stop(self.room.clock.now)
        host.step()

    def fill_disk(self, host: ReceiverHost) -> None:
        self.survivable = False
        host.machine.fail("no space left", self.room.clock.now)
        host.step()

    def stall_sink(self, host: ReceiverHost) -> None:
        host.sink_busy_until = self._after(3 * _TIMEOUT_S)

    def unplug_briefly(self, host: ReceiverHost) -> None:
        self.random.choice([host, self.sender]).unplug(self.random.uniform(0.1, _TIMEOUT_S / 4))

    def unplug_for_long(self, host: ReceiverHost) -> None:
        self.survivable = False
        self.random.choice([host, self.sender]).unplug(self.random.uniform(0.8, 3) * _TIMEOUT_S)

    def cut_one_way(self, host: ReceiverHost) -> None:
        self.survivable = False
        self.random.choice([host.inward, host.outward]).filter = lambda datagram: False

    def toggle_multicast(self, host: ReceiverHost) -> None:
        """It stops or starts now, and then changes a few more times."""
        assert host.air
        self.survivable &= self._has_unicast and bool(host.settings.senders or host.machine.link)
        time = self.room.clock.now
        for is_up in [not host.air.up, host.air.up, not host.air.up][: self.random.randint(1, 3)]:
            self.room.clock.at(time, partial(setattr, host.air, "up", is_up))
            time += self.random.uniform(0.1, 3)

    def change_port(self, host: ReceiverHost) -> None:
        """As a NAT does that has forgotten its mapping."""
        host.address = Address(host.address.host, host.address.port + 1)

    def shrink_mtu(self, host: ReceiverHost) -> None:
        mtu = self.random.choice([1300, 600, 300])
        self.survivable &= mtu > 576 and not self._is_pipe
        host.inward.impair(replace(host.inward.impairment, mtu=mtu))

    def kill_sender(self, host: ReceiverHost) -> None:
        self.survivable = False
        if self.sender.running:
            self.sender.kill()
            if self.random.random() < 0.6:
                self.room.start(self.sender, self._after(2.0))

    def stop_sender(self, host: ReceiverHost) -> None:
        self.survivable = False
        self.sender.machine.stop(self.room.clock.now)
        self.sender.step()

    def add_latecomer(self, host: ReceiverHost) -> None:
        # It may come so late that the sender cannot serve it, or so early that it takes another's place in the count.
        self.survivable &= self.sender.machine.started and not self._is_pipe
        self._add_receiver(self.room.clock.now, live=self.random.random() < 0.5)

    def replay(self, host: ReceiverHost) -> None:
        """From now on, old datagrams turn up again at this receiver."""
        heard: list[bytes] = []

        def record(datagram: bytes) -> bool:
            heard.append(datagram)
            if len(heard) < 300 and self.random.random() < 0.3:
                old = [self.random.choice(heard)]
                self.room.clock.at(self._after(1.0), partial(host.deliver, Address("elsewhere", 1), old))
            return True

        host.inward.filter = host.inward.filter or record


_FAULTS: list[Callable[[Schedule, ReceiverHost], None]] = [
    Schedule.kill_receiver,
    Schedule.restart_receiver,
    Schedule.stop_receiver,
    Schedule.fill_disk,
    Schedule.stall_sink,
    Schedule.unplug_briefly,
    Schedule.unplug_for_long,
    Schedule.cut_one_way,
    Schedule.toggle_multicast,
    Schedule.toggle_multicast,
    Schedule.change_port,
    Schedule.shrink_mtu,
    Schedule.kill_sender,
    Schedule.stop_sender,
    Schedule.add_latecomer,
    Schedule.replay,
]


def soak(seed: int) -> str | None:
    """What went wrong under this seed's schedule, if anything did."""
    schedule = Schedule(seed)
    try:
        violations = schedule.run()
    except Exception as error:
        violations = [f"crash: {error!r}"]
    return f"{'; '.join(violations)} (faults: {', '.join(schedule.faults) or 'none'})" if violations else None
