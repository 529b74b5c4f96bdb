"""Measurements of idnc alone: rate control against real queues and TCP, memory, and the time to start."""

from __future__ import annotations

import hashlib
import json
import random
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import product
from pathlib import Path
from subprocess import DEVNULL, PIPE

from tools.race.contenders import IDNC
from tools.race.lan import Lan, sh

Figures = dict[str, object]

_SEND = [*IDNC, "send", "--interface", "eth0", "--receivers", "2"]
_RECEIVE = [*IDNC, "receive", "--interface", "eth0", "--output", "-"]
_TCP_SINK = """
import socket, time
peer = socket.create_server(("", 5001)).accept()[0]
start, count = time.monotonic(), 0
while (data := peer.recv(1 << 20)) and time.monotonic() < start + 20:
    count += len(data) * (time.monotonic() > start + 5)
print(count * 8e-6 / 15)
"""
_TCP_FRAME = 1514 / 1448  # bytes on the link for each that TCP delivers
_TCP_SOURCE = """
import socket, sys
peer = socket.create_connection(("10.77.0.2", 5001))
peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, sys.argv[1].encode())
for _ in range(20000):
    peer.sendall(bytes(1 << 16))
"""


class _Bottleneck:
    """A token bucket, on the sender's link or on the first receiver's switch port."""

    def __init__(self, lan: Lan, where: str) -> None:
        self._tc, self._device = (
            f"tc -n {lan.ns(0 if where == 'sender' else 'hub')}",
            "eth0" if where == "sender" else "p1",
        )

    def limit(self, mbit: int, buffer_ms: int = 50) -> None:
        sh(
            f"{self._tc} qdisc replace dev {self._device} root tbf rate {mbit}mbit burst 6000 latency {buffer_ms}ms"
        )
        self._mbit = mbit

    def watch(self, seconds: float) -> Figures:
        start, samples = time.monotonic(), []
        while time.monotonic() < start + seconds:
            samples.append(
                (time.monotonic(), json.loads(sh(f"{self._tc} -s -j qdisc show dev {self._device}"))[0])
            )
            time.sleep(0.1)
        (began, first), (ended, last) = samples[0], samples[-1]
        return {
            "link_mbit": self._mbit,
            "used": round((last["bytes"] - first["bytes"]) * 8e-6 / (ended - began) / self._mbit, 2),
            "queue_ms": round(
                statistics.mean(sample["backlog"] for _, sample in samples) * 8e-3 / self._mbit, 1
            ),
            "drops": last["drops"] - first["drops"],
        }


def _flood(lan: Lan, loss: float) -> None:
    """An endless transfer, which leaving the LAN ends."""
    for host in (1, 2):
        lan.lose(host, loss)
        lan.spawn(host, _RECEIVE, stdout=DEVNULL, stderr=DEVNULL)
    lan.spawn(0, [*_SEND, "/dev/zero"], stderr=DEVNULL)
    time.sleep(2)


def rate() -> Iterator[Figures]:
    """With no --rate and 25% random loss, from one second after each change of the bottleneck."""
    for where in ("sender", "port"):
        with Lan(2) as lan:
            bottleneck = _Bottleneck(lan, where)
            bottleneck.limit(50)
            _flood(lan, 0.25)
            for mbit in (50, 25, 50):
                bottleneck.limit(mbit)
                time.sleep(1)
                yield {"bottleneck": where, **bottleneck.watch(3)}


def _beside_tcp(where: str, round_trip_ms: int, buffer_ms: int, algorithm: str, first: str) -> Figures:
    with Lan(2) as lan:
        if round_trip_ms:
            lan.delay(round_trip_ms)
        bottleneck = _Bottleneck(lan, where)
        bottleneck.limit(20, buffer_ms)
        sink = lan.spawn(1, [sys.executable, "-c", _TCP_SINK], stdout=PIPE)
        if first == "idnc":
            _flood(lan, 0.02)
        time.sleep(2)
        lan.spawn(0, [sys.executable, "-c", _TCP_SOURCE, algorithm], stderr=DEVNULL)
        time.sleep(1)
        _flood(lan, 0.02) if first == "tcp" else time.sleep(2)
        time.sleep(2)
        used = bottleneck.watch(14.5)["used"]
        share = float(sink.communicate(timeout=60)[0]) * _TCP_FRAME / 20
    about = {"bottleneck": where, "round_trip_ms": round_trip_ms, "buffer_ms": buffer_ms, "tcp": algorithm}
    return {**about, "first": first, "tcp_share": round(share, 2), "idnc_share": round(used - share, 2)}


def tcp() -> Iterator[Figures]:
    """A link of 20 Mbit/s and 2% loss. The runs take little processor time, so several go side by side."""
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    algorithms = [name for name in ("cubic", "bbr") if name in available]
    links = [("port", 0), ("sender", 0), ("port", 30), ("port", 80)]
    runs = [(*link, *rest) for link in links for rest in product((4, 30, 300), algorithms, ("idnc", "tcp"))]
    with ProcessPoolExecutor(3) as pool:
        yield from pool.map(_beside_tcp, *zip(*runs, strict=True))


def _peak_mb(process: subprocess.Popen[bytes]) -> float:
    return round(
        int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]) * 1024e-6, 1
    )


def memory() -> Iterator[Figures]:
    """A real pipe at 1% loss. The peaks are read just before it closes, and each copy is hashed afresh."""
    for megabytes in (500, 5000):
        with Lan(2) as lan:
            receivers = [lan.spawn(host, _RECEIVE, stdout=PIPE, stderr=DEVNULL) for host in (1, 2)]
            hashers = [lan.spawn(0, ["md5sum"], stdin=receiver.stdout, stdout=PIPE) for receiver in receivers]
            for host in (1, 2):
                lan.lose(host, 0.01)
            sender = lan.spawn(0, [*_SEND, "-"], stdin=PIPE, stderr=DEVNULL)
            block, digest = random.Random(1).randbytes(999_992), hashlib.md5()
            with suppress(BrokenPipeError):
                for number in range(megabytes):
                    digest.update(chunk := number.to_bytes(8) + block)
                    sender.stdin.write(chunk)
            peaks = {"sender_mb": _peak_mb(sender), "receiver_mb": max(map(_peak_mb, receivers))}
            sender.stdin.close()
            statuses = [process.wait(60) for process in (sender, *receivers)]
            intact = sum(
                hasher.communicate(timeout=60)[0].split()[0].decode() == digest.hexdigest()
                for hasher in hashers
            )
            yield {"input_mb": megabytes, **peaks, "intact": intact, "statuses": statuses}


def start() -> Iterator[Figures]:
    """From launch to the log line that follows the socket's opening, beside a bare interpreter's start."""
    bare = [sys.executable, "-c", "import sys; print(file=sys.stderr)"]
    with Lan(1) as lan:
        for name, command in (("python", bare), ("send", [*_SEND, "/dev/zero"]), ("receive", _RECEIVE)):
            times = []
            for _ in range(7):
                began = time.monotonic()
                process = lan.spawn(0, command, stdout=DEVNULL, stderr=PIPE)
                process.stderr.readline()
                times.append(time.monotonic() - began)
                process.kill()
                process.wait()
            yield {"command": name, "seconds": round(statistics.median(times), 2)}


MEASUREMENTS = {"rate": rate, "tcp": tcp, "memory": memory, "start": start}
