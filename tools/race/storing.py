"""Measurements with copies on the disk: trees, what crosses after a change, and a latecomer.

A time runs from the sender's launch until the last process that must end has ended, so it includes listing the
tree and syncing the copies.
"""

from __future__ import annotations

import math
import os
import random
import shlex
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL

from tools.race.contenders import IDNC, absence
from tools.race.heats import LOG
from tools.race.lan import Lan
from tools.race.processes import Process, has_ended, settle

Figures = dict[str, object]

_LOSS, _RUNS, _LIMIT_S = 0.01, 3, 90.0
_SPARED_BYTES = 20_000  # the handshake
_ON = ["--interface", "eth0"]


def _write_tree(root: Path, small: int, large_mb: list[int], longest: int = 16_000) -> int:
    """Returns its size. The small files lie a hundred to a directory."""
    rng, sizes = random.Random(1), []
    for number in range(small):
        (folder := root / f"part{number // 100}").mkdir(parents=True, exist_ok=True)
        sizes.append((folder / f"file{number}.dat").write_bytes(rng.randbytes(rng.randint(1, longest))))
    for number, mb in enumerate(large_mb):
        sizes.append(write_file(root / f"large{number}.bin", mb * 1_000_000, rng))
    return sum(sizes)


def write_file(path: Path, size: int, rng: random.Random) -> int:
    with open(path, "wb") as file:
        while file.tell() < size:
            file.write(rng.randbytes(min(size - file.tell(), 1_000_000)))
    return size


def await_all(processes: list[Process], began: float) -> tuple[float, list[float]]:
    """The seconds until all have ended well, and the most memory that each held, in MB."""
    peaks_mb = [0.0] * len(processes)
    while not all(map(has_ended, processes)):
        if time.monotonic() > began + _LIMIT_S:
            return math.inf, peaks_mb
        for number, process in enumerate(processes):
            peak = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[:1]
            peaks_mb[number] = int(peak[0]) * 1024e-6 if peak else peaks_mb[number]
        time.sleep(0.02)
    seconds = time.monotonic() - began
    return math.inf if any(process.wait() for process in processes) else seconds, peaks_mb


def _commands(tool: str, source: Path, outputs: list[Path]) -> tuple[list[str], list[list[str]]]:
    send = [*IDNC, "send", *_ON, "--receivers", str(len(outputs))]
    if tool == "uftp":
        ids = [f"0x{number:08x}" for number in range(1, len(outputs) + 1)]
        options = "-I eth0 -Y none -R -1 -b 1440 -B 4194304 -r 0.001:0.001:1 -s 50 -H"
        daemon = ["uftpd", "-d", "-I", "eth0", "-B", "4194304", "-c", "262144"]
        daemons = [[*daemon, "-U", own, "-D", str(path)] for own, path in zip(ids, outputs, strict=True)]
        return ["uftp", *options.split(), ",".join(ids), str(source)], daemons
    if tool == "tar | idnc":  # with a sync, as idnc does by itself
        pack = f"tar -cC {shlex.join([str(source.parent), source.name])} | {shlex.join(send)} -"
        receive = shlex.join([*IDNC, "receive", *_ON, "--output", "-"])
        return ["sh", "-c", pack], [
            ["sh", "-c", f'{receive} | tar -xC "$0" && sync -f "$0"', str(o)] for o in outputs
        ]
    return [*send, str(source)], [
        [*IDNC, "receive", *_ON, "--overwrite", "--output", str(o)] for o in outputs
    ]


def _copy(tool: str, source: Path, outputs: list[Path], mbit: int = 0) -> dict[str, float]:
    for output in outputs:
        output.mkdir(exist_ok=True)
    os.sync()
    send, receives = _commands(tool, source, outputs)
    with Lan(len(outputs), mbit) as lan:
        receivers = []
        for host, receive in enumerate(receives, 1):
            lan.lose(host, _LOSS, _SPARED_BYTES)
            receivers.append(lan.spawn(host, receive, stdin=DEVNULL, stdout=DEVNULL, stderr=LOG))
        settle(receivers)
        time.sleep(tool == "tar | idnc")  # the shell's children are not watched
        began, sender = time.monotonic(), lan.spawn(0, send, stdin=DEVNULL, stdout=DEVNULL, stderr=LOG)
        seconds, peaks_mb = await_all([sender] if tool == "uftp" else [sender, *receivers], began)
        wire_bytes = lan.counters(0)["tx"]["bytes"]
    is_right = seconds < math.inf and all(is_copy(source, output) for output in outputs)
    figures = {"seconds": seconds if is_right else math.inf, "wire_bytes": wire_bytes}
    return figures | {"sender_mb": peaks_mb[0], "receiver_mb": peaks_mb[-1]}


def is_copy(source: Path, output: Path) -> bool:
    return not subprocess.run(["diff", "-rq", source, output / source.name], capture_output=True).returncode


def _fresh(work: Path, count: int) -> list[Path]:
    outputs = [work / f"copy{number}" for number in range(count)]
    for output in outputs:
        shutil.rmtree(output, ignore_errors=True)
    return outputs


def tree() -> Iterator[Figures]:
    """10,000 small files and three large ones to four receivers, beside one file of the same size."""
    with tempfile.TemporaryDirectory(prefix="race") as folder:
        work = Path(folder)
        size = _write_tree(work / "tree", 10_000, [60, 60, 60])
        write_file(work / "file", size, random.Random(2))
        entries = [("idnc", "file"), ("idnc", "tree"), ("tar | idnc", "tree")]
        times: dict[tuple[str, str], list[float]] = {}
        for tool, name in entries * _RUNS + [("uftp", "tree")] * (not absence("uftp")):
            times.setdefault((tool, name), []).append(_copy(tool, work / name, _fresh(work, 4))["seconds"])
        for (tool, name), runs in times.items():
            seconds = statistics.median(runs)
            yield {
                "contender": tool.replace("|", "into"),
                "source": name,
                "seconds": seconds,
                "goodput_mbit": size * 8e-6 / seconds,
                "of_one_file": statistics.median(times["idnc", "file"]) / seconds,
            }


def many_files() -> Iterator[Figures]:
    """Files of up to 200 bytes to one receiver, fresh and then again."""
    for count in (1, 10_000, 30_000, 100_000):
        with tempfile.TemporaryDirectory(prefix="race") as folder:
            _write_tree(source := Path(folder) / "tree", count, [], longest=200)
            first, again = (_copy("idnc", source, [Path(folder) / "copy"]) for _ in range(2))
            peaks = {key: max(first[key], again[key]) for key in ("sender_mb", "receiver_mb")}
            yield {"files": count, "seconds": first["seconds"], "rerun_seconds": again["seconds"], **peaks}


def changes() -> Iterator[Figures]:
    """What a tree of 1 GB puts on the sender's link, for two receivers."""
    with tempfile.TemporaryDirectory(prefix="race") as folder:
        size = _write_tree(source := Path(folder) / "tree", 10_000, [307, 307, 307])
        for change in ("a fresh room", "no change", "one byte"):
            if change == "one byte":
                with open(source / "large1.bin", "r+b") as file:
                    os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, 10**8)[0] ^ 1]), 10**8)
            figures = _copy("idnc", source, [Path(folder) / name for name in "ab"])
            yield {
                "after": change,
                "seconds": figures["seconds"],
                "wire_percent": 100 * figures["wire_bytes"] / size,
            }


def _come_late(source: Path, work: Path, after_s: float) -> float:
    early, late = _fresh(work, 2)
    send, (receive,) = _commands("idnc", source, [early])
    with Lan(2, 100) as lan:
        for host, output in enumerate((early, late), 1):
            output.mkdir()
            lan.lose(host, _LOSS, _SPARED_BYTES)
        settle([lan.spawn(1, receive, stderr=LOG)])
        lan.spawn(0, send, stdin=DEVNULL, stderr=LOG)
        time.sleep(after_s)
        began = time.monotonic()
        seconds, _ = await_all([lan.spawn(2, [*receive[:-1], str(late)], stderr=LOG)], began)
    return seconds if is_copy(source, late) and is_copy(source, early) else math.inf


def latecomer() -> Iterator[Figures]:
    """A file of 60 MB on a link of 100 Mbit/s. The latecomer is launched halfway, and its time runs from then."""
    with tempfile.TemporaryDirectory(prefix="race") as folder:
        work = Path(folder)
        write_file(source := work / "file", 60_000_000, random.Random(1))
        for _ in range(_RUNS):
            one_s = _copy("idnc", source, _fresh(work, 1), mbit=100)["seconds"]
            late_s = _come_late(source, work, min(one_s, _LIMIT_S) / 2)
            yield {"one_copy_seconds": one_s, "latecomer_seconds": late_s, "ratio": late_s / one_s}


MEASUREMENTS = {"tree": tree, "many-files": many_files, "changes": changes, "latecomer": latecomer}
