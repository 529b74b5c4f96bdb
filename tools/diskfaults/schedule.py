"""A random schedule: a receiver runs into faults a few times, and then runs once without any.

Whatever happens:
- after a run that succeeds, the copy is right even if nothing more ever reaches the disk;
- the copy's name never shows anything but a whole file, the old one or a new one;
- no byte is written into a file that is more readable than its source;
- the run without faults succeeds.
"""

from __future__ import annotations

import asyncio
import os
import stat
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from idnc_net.errors import IdncError
from idnc_net.net.outputs import path_sink
from idnc_net.net.storage.sinks import Sink, StreamSink
from idnc_net.protocol.blocks.composer import Composer
from idnc_net.protocol.blocks.composer import Plan as PassPlan
from idnc_net.protocol.blocks.layout import Layout
from idnc_net.protocol.blocks.original import BytesFiles, Original
from idnc_net.protocol.blocks.wants import unpack_wants
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.wire.messages import Announce, Attributes, Blocks
from tools.diskfaults.disk import PAGE_BYTES, Disk
from tools.diskfaults.kernel import FALLIBLE, FileSystem, Kernel, Plan

_NAME = "copy"
_LARGEST_BYTES = 20 * PAGE_BYTES
_MOST_CALLS = 45  # more than most runs make, so that a kill can come at any point
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


class Broken(Exception):
    """An invariant does not hold."""


class Schedule:
    def __init__(self, seed: int, root: Path) -> None:
        self._random = random = Random(seed)
        self._output = random.choice(
            ["file"] * 4 + ["new directory", "replaced file", "device", "standard output"]
        )
        direct_reads = random.choice(["honoured", "honoured", "refused", "cached"])
        self._system = FileSystem(
            direct_reads=direct_reads,
            heeds_eviction=direct_reads == "cached" or random.random() < 0.5,
            stores_at_close=self._output != "device" and random.random() < 0.15,
            has_links=random.random() < 0.8,
            has_locks=random.random() < 0.8,
            is_device=self._output == "device",
        )
        self.story = [self._output, str(self._system)]
        self._is_in_place = self._output in ("device", "standard output")
        self._path = root / "a" / "b" / _NAME if self._output == "new directory" else root / _NAME
        self._whole: set[bytes] = set()
        """What the copy's name may show."""
        root.mkdir()
        if self._is_in_place or self._output == "replaced file":
            self._path.write_bytes(old := random.randbytes(_LARGEST_BYTES))
            self._path.chmod(0o644)
            self._whole.add(old)
        self.disk = Disk(root)
        self._attributes = Attributes(
            random.choice([0o600, 0o640, 0o644, 0o755]), random.getrandbits(30) * 10**9
        )
        if os.geteuid() == 0 and random.random() < 0.2:  # only root's model can open a read-only file
            self._attributes = replace(self._attributes, mode=0o400)
        self._choose_source()

    def run(self) -> None:
        random = self._random
        for _ in range(random.randint(1, 3)):
            if self._receive(self._plan()):
                return
            self._meanwhile()
            if random.random() < 0.1:
                self._choose_source()
        if not self._receive(Plan()):
            raise Broken("a run without faults failed")

    def _choose_source(self) -> None:
        """Some of its pages are zeros, as lost ones read."""
        random = self._random
        pages = [
            random.randbytes(PAGE_BYTES) if random.random() < 0.9 else bytes(PAGE_BYTES) for _ in range(20)
        ]
        if self._whole and random.random() < 0.5:  # much like an earlier file
            like = random.choice(sorted(self._whole)).ljust(_LARGEST_BYTES, b"\1")
            pages = [
                like[n * PAGE_BYTES :][:PAGE_BYTES] if random.random() < 0.7 else pages[n] for n in range(20)
            ]
        self._data = b"".join(pages)[
            : random.choice([0, 1, PAGE_BYTES, *random.sample(range(_LARGEST_BYTES), 7)])
        ]
        self._whole.add(self._data)

    def _plan(self) -> Plan:
        random = self._random
        calls = random.sample([*FALLIBLE, "fsync", "close"], random.choice([0, 0, 1, 1, 3]))
        return Plan(
            failing={name: random.choice([0.1, 0.4, 1.0]) for name in calls},
            page_loss=random.choice([0, 0, 0.1, 0.9]),
            capacity_bytes=random.choice([None, None, None, random.randrange(2 * _LARGEST_BYTES)]),
            killed_at=random.choice([None, random.randint(1, _MOST_CALLS)]),
        )

    def _meanwhile(self) -> None:
        random = self._random
        self.story.append(
            event := random.choice(["nothing", "error forgotten", "error forgotten", "power lost"])
        )
        if event == "power lost":
            self.disk.lose_power(lambda: random.random() < 0.5)
        # Another program's sync may be told the error, and the kernel forgets it with the inode.
        elif event == "error forgotten" or self._is_in_place:
            for file in self.disk.files.values():
                file.has_unreported_error = False
        if self._is_in_place:
            return
        if self._path.exists() and self._path.read_bytes() not in self._whole:
            raise Broken("the name shows a file that is not whole")
        if self._output == "replaced file" and not self._path.exists():
            raise Broken("the old file is gone")

    def _receive(self, plan: Plan) -> bool:
        """Returns whether it would have exited with status 0."""
        self.story.append(str(plan))
        kernel, others = Kernel(self.disk, self._system, plan, self._random), set(threading.enumerate())
        overwrite, has_succeeded = self._path.exists(), False
        with kernel.running():
            try:
                asyncio.run(self._transfer(overwrite, Random(self._random.random())))
                has_succeeded = not kernel.is_killed
            except IdncError as error:
                self.story.append(str(error).replace(str(self.disk.root), ""))
            finally:
                for worker in set(threading.enumerate()) - others:
                    worker.join()
        if not self._is_in_place and any(
            mode & ~self._attributes.mode & 0o044 for mode in kernel.modes_written
        ):
            raise Broken("the partial copy was more readable than its source")
        if has_succeeded:
            self._check_durable()
        return has_succeeded

    def _sink(self, overwrite: bool) -> Sink:
        if self._output != "standard output":
            return path_sink(str(self._path) if self._is_in_place else f"{self._path.parent}/", overwrite)
        try:
            return StreamSink(os.open(self._path, os.O_WRONLY | os.O_TRUNC))
        except OSError as error:
            raise IdncError(f"the shell failed: {error.strerror}") from None

    async def _transfer(self, overwrite: bool, random: Random) -> None:
        """Asks of the sink what the receiver's daemon does."""
        sink, size = self._sink(overwrite), len(self._data)
        sink.wake = lambda: None
        blocks = Blocks(PAGE_BYTES * random.choice([1, 2]), size) if random.random() < 0.7 else None
        try:
            output = await sink.open(
                Announce(_NAME, _NAME, size, bytes(8), 1472, 500, attributes=self._attributes, blocks=blocks)
            )
            if isinstance(output, BlockOutput):
                await self._send_blocks(sink, output, blocks.block_bytes, random)
            else:
                self._send_in_order(sink, output, random)
            await sink.commit()
        finally:
            await sink.close()

    def _send_in_order(self, sink: Sink, output: Output, random: Random) -> None:
        data = memoryview(self._data)
        if not output.matches([data[: output.offset]]):
            output.rewind()
            sink.empty()
        while output.offset < len(data):
            sink.write(output.pass_on(data[output.offset :][: random.randint(1, 6 * PAGE_BYTES)]))

    async def _send_blocks(self, sink: Sink, output: BlockOutput, block_bytes: int, random: Random) -> None:
        """The first pass may be joined late."""
        original, stock = (
            Original(Layout([len(self._data)], block_bytes), BytesFiles(self._data)),
            output.stock,
        )
        missed = random.choice([0, random.randint(0, original.layout.count)])
        while not stock.seal:
            if stock.is_wrong:
                raise Broken("the blocks do not make the source")
            wants = unpack_wants(stock.wants, original.layout.count)
            plan = PassPlan(replace(wants, needs=bytes(missed) + wants.needs[missed:]), output.uses_blake3)
            composer, missed = Composer(original, plan), 0
            sink.begin(None)
            while not composer.is_finished:
                room = memoryview(bytearray(random.randint(1, 6 * PAGE_BYTES)))
                sink.write(room[: composer.read_into(room)])
            stock = await sink.take_stock(plan.seal)

    def _check_durable(self) -> None:
        self.disk.lose_power(lambda: False)
        stored = None
        with suppress(FileNotFoundError):
            stored = self._path.read_bytes()[: len(self._data) if self._output == "device" else None]
        if stored != self._data:
            raise Broken(f"status 0, and the disk holds {'no copy' if stored is None else 'wrong bytes'}")
        about = self._path.stat()
        if (
            not self._is_in_place
            and Attributes(stat.S_IMODE(about.st_mode), about.st_mtime_ns) != self._attributes
        ):
            raise Broken("status 0, and the disk holds wrong attributes")


def soak(seed: int) -> str | None:
    """What went wrong, if anything did."""
    with TemporaryDirectory(prefix="idnc-soak-", dir=_IN_MEMORY) as scratch:
        schedule = Schedule(seed, Path(scratch).resolve() / "disk")
        try:
            schedule.run()
        except Broken as broken:
            return f"{broken}: {'; '.join(schedule.story)}"
        finally:
            schedule.disk.close()
    return None
