"""Random schedules for trees: real files and the real state machines, on a network in virtual time.

Receivers begin with nothing, with an older tree, or with an earlier run's leavings. Either side is killed and
restarted, a receiver also between any two calls that change its disk. Whatever happens:
- a name in an output shows the old file or the source's, and nothing that was there is gone;
- nothing outside the outputs changes;
- a receiver that succeeds has the source's content, modes, times and links, and has left nothing else;
- a last run without faults succeeds.
"""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from idnc_net.lab.virtual.hosts import ReceiverHost
from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.net.storage.names import stage_name
from idnc_net.net.trees.scanning import Scan
from idnc_net.net.trees.shelf import TreeShelf
from idnc_net.net.trees.source import TreeFiles
from idnc_net.protocol.blocks.layout import Layout
from idnc_net.protocol.blocks.listing import pack_listing
from idnc_net.protocol.blocks.original import Original
from idnc_net.protocol.wire.messages import Announce, Blocks

_BLOCK_BYTES = 4096
_CHANGING = (
    "mkdir",
    "symlink",
    "pwrite",
    "ftruncate",
    "fchmod",
    "utime",
    "link",
    "unlink",
    "replace",
    "rmdir",
)
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


class Broken(Exception):
    """An invariant does not hold."""


class Killed(BaseException):
    """The receiver's process ends here."""


def picture(root: Path, with_stages: bool = True) -> dict[str, tuple[object, int, int]]:
    """By path: the content or the target, the mode and the time."""
    seen = {}
    for path in root.rglob("*"):
        about, name = path.lstat(), str(path.relative_to(root))
        if with_stages or ".idnc-tree" not in name:
            is_file = stat.S_ISREG(about.st_mode)
            content = path.read_bytes() if is_file else os.readlink(path) if path.is_symlink() else None
            seen[name] = content, about.st_mode, about.st_mtime_ns
    return seen


class Schedule:
    def __init__(self, seed: int, root: Path) -> None:
        self._random, self._root = Random(seed), root
        self.story: list[str] = []
        self._mortal: dict | None = None
        """The calls that the running receiver has left, and whether it has died."""
        (root / "outside").mkdir()
        (root / "outside" / "file").write_bytes(b"not ours")
        self._grow(source := root / "source" / "tree", depth=0)
        self._outputs = [root / f"output{number}" for number in range(self._random.randint(1, 3))]
        for output in self._outputs:
            output.mkdir()
            if self._random.random() < 0.6:
                shutil.copytree(source, output / "tree", symlinks=True)
                self._age(output / "tree")
        self._before = {path: picture(path) for path in (*self._outputs, root / "outside", root / "source")}

    def run(self) -> None:
        for _ in range(self._random.randint(1, 2)):
            self._transfer(has_faults=True)
        self._transfer(has_faults=False)

    def _content(self) -> bytes:
        random = self._random
        size = random.choice([0, 1, 100, _BLOCK_BYTES, _BLOCK_BYTES + 1, 30_000, 60_000])
        blocks = [
            random.randbytes(_BLOCK_BYTES) if random.random() < 0.8 else bytes(_BLOCK_BYTES)
            for _ in range(15)
        ]
        return b"".join(blocks)[:size]

    def _grow(self, directory: Path, depth: int) -> None:
        random = self._random
        directory.mkdir(parents=True)
        for name in random.sample(["a", "A", "b c", "é", "\udcff", "-", "x" * 255], random.randint(0, 6)):
            path, kind = directory / name, random.random()
            if kind < 0.25 and depth < 2:
                self._grow(path, depth + 1)
            elif kind < 0.4:
                path.symlink_to(random.choice(["..", "absent", self._root / "outside"]))
            else:
                path.write_bytes(self._content())
                path.chmod(random.choice([0o600, 0o444, 0o755]))
        directory.chmod(random.choice([0o755, 0o750, 0o555 if os.geteuid() == 0 else 0o700]))

    def _age(self, tree: Path) -> None:
        """Make a copy of the source into an older version of it."""
        random = self._random
        for path in sorted(tree.rglob("*"), reverse=True):
            change = random.choice(["none"] * 4 + ["absent", "byte", "length", "link", "second name"])
            if path.is_dir() and not path.is_symlink():
                if change == "absent":
                    shutil.rmtree(path)
            elif change != "none":
                mode, content = path.lstat().st_mode & 0o777, b"" if path.is_symlink() else path.read_bytes()
                path.unlink()
                if change == "link":
                    path.symlink_to(self._root / "outside" / "file")
                elif change == "second name":
                    path.hardlink_to(self._root / "outside" / "file")
                elif change != "absent":
                    at = random.randint(0, len(content))
                    path.write_bytes(content[:at] + b"!" + content[at + 1 :] * (change == "byte"))
                    path.chmod(mode)
        (tree / "extra").write_bytes(b"not the sender's")

    def _transfer(self, has_faults: bool) -> None:
        random, room = self._random, Room(self._random.getrandbits(32))
        scan = Scan([str(self._root / "source" / "tree")])
        layout, listing = Layout([e.size for e in scan.entries], _BLOCK_BYTES), pack_listing(scan.entries)
        size, count = sum(layout.sizes), len(self._outputs)
        blocks = Blocks(_BLOCK_BYTES, size, is_tree=True)
        sender = room.add_sender(
            b"", size=size, blocks=blocks, receivers=count, rate_bps=1e6, wait_s=8, timeout_s=4
        )
        hosts = [self._add_receiver(room, output, has_faults) for output in self._outputs]
        for host in random.sample([sender, *hosts], random.randint(0, 2) * has_faults):
            time = random.uniform(0.1, 1.2)
            self.story.append(f"{'the sender' if host is sender else 'a receiver'} killed at {time:.2f} s")
            room.clock.at(time, host.kill)
            if random.random() < 0.7:
                room.start(host, time + random.uniform(0.01, 1))
        with closing(TreeFiles(scan)) as files, self._counting_calls():
            sender.new_original = partial(Original, layout, files, listing)
            has_ended = room.run(120)
            for host in hosts:
                host.close_shelf()
        if not has_ended:
            raise Broken("hang")
        self._check(hosts, must_succeed=not has_faults)
        if (
            sender.machine.done
            and not sender.machine.result().status
            and not all(h.ever_committed for h in hosts)
        ):
            raise Broken("false success at the sender")

    def _add_receiver(self, room: Room, output: Path, has_faults: bool) -> ReceiverHost:
        random = self._random
        link = replace(LAN, loss=random.choice([0, 0.1, 0.3]))
        host = room.add_receiver(link, start_s=random.choice([0, 0, 0.5]), timeout_s=9)
        calls = random.choice([None, random.randint(1, 20), random.randint(1, 150)]) if has_faults else None
        self.story.append(f"{output.name} dies at call {calls}")
        step, state = host.step, {"left": calls, "dead": False}

        def mortal_step() -> None:
            self._mortal = state
            try:
                step()
            except (Killed, OSError):
                if not state["dead"]:
                    raise
                host.kill()
                host.close_shelf()
                state.update(left=None, dead=False)
            finally:
                self._mortal = None

        def new_shelf(announce: Announce) -> TreeShelf:
            host.shelf = TreeShelf(str(output), stage_name(announce.name), overwrite=True)
            host.shelf.claim()
            return host.shelf

        host.step, host.new_shelf = mortal_step, new_shelf
        return host

    @contextmanager
    def _counting_calls(self) -> Iterator[None]:
        def call(real: Callable[..., object], *arguments: object, **keywords: object) -> object:
            if (state := self._mortal) and state["dead"]:  # nothing that it tries from now on has any effect
                raise ProcessLookupError
            if state and state["left"] is not None:
                state["left"] -= 1
                if not state["left"]:
                    state["dead"] = True
                    raise Killed
            return real(*arguments, **keywords)

        reals = {name: getattr(os, name) for name in _CHANGING}
        for name, real in reals.items():
            setattr(os, name, partial(call, real))
        try:
            yield
        finally:
            for name, real in reals.items():
                setattr(os, name, real)

    def _check(self, hosts: list[ReceiverHost], must_succeed: bool) -> None:
        source = self._before[self._root / "source"]
        if any(
            picture(path) != self._before[path] for path in (self._root / "outside", self._root / "source")
        ):
            raise Broken("something outside the outputs has changed")
        for host, output in zip(hosts, self._outputs, strict=True):
            before, now = self._before[output], picture(output, with_stages=False)
            for name in {*before, *now}:
                known = [version[name][0] for version in (before, source) if name in version]
                if name not in now or now[name][0] not in known:
                    raise Broken(f"{name!r} in {output.name} is gone, or neither old nor new")
            if must_succeed and not host.committed:
                raise Broken(f"a run without faults failed: {host.machine.result().cause}")
            if host.committed:
                self._check_copy(picture(output), before, source)

    @staticmethod
    def _check_copy(copy: dict, before: dict, source: dict) -> None:
        if copy.keys() != {*before, *source}:
            raise Broken(f"a success has left or lacks {sorted(copy.keys() ^ {*before, *source})}")
        for name, (content, mode, mtime_ns) in source.items():
            is_narrowed = name in before and before[name][1] != mode  # by what the old file's mode kept out
            if copy[name] != (content, copy[name][1] if is_narrowed else mode, mtime_ns):
                raise Broken(f"a success, and {name!r} is not the source's")


def soak(seed: int) -> str | None:
    """What went wrong, if anything did."""
    with TemporaryDirectory(prefix="idnc-soak-", dir=_IN_MEMORY) as scratch:
        schedule = Schedule(seed, Path(scratch).resolve())
        try:
            schedule.run()
        except Broken as broken:
            return f"{broken}: {'; '.join(schedule.story)}"
    return None
