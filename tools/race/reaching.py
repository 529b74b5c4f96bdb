"""Measurements of hosts that multicast does not reach: unicast beside TCP, and one receiver behind NAT."""

from __future__ import annotations

import math
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL

from tools.race.contenders import IDNC
from tools.race.heats import LOG
from tools.race.lan import Lan
from tools.race.processes import settle
from tools.race.storing import await_all, is_copy, write_file

Figures = dict[str, object]

_MBIT, _SIZE, _RUNS = 50, 8_000_000, 3
_SENDER = "10.77.0.1"
_TCP_SINK = """
import shutil, socket, sys
with socket.create_server(("", 5001)).accept()[0] as peer, open(sys.argv[1], "wb") as copy:
    shutil.copyfileobj(peer.makefile("rb"), copy)
"""
_TCP_SOURCE = """
import socket, sys, threading
def copy(host):
    with socket.socket() as peer, open(sys.argv[1], "rb") as source:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, sys.argv[2].encode())
        peer.connect((host, 5001))
        peer.sendfile(source)
for host in sys.argv[3:]:
    threading.Thread(target=copy, args=[host]).start()
"""


def _run(lan: Lan, send: list[str], receives: dict[int | str, list[str]], source: Path) -> float:
    """The seconds from the first byte of data until the last receiver has ended. Each is told its directory last."""
    with tempfile.TemporaryDirectory(prefix="race") as work:
        outputs = {host: Path(work) / str(host) for host in receives}
        receivers = []
        for host, receive in receives.items():
            outputs[host].mkdir()
            receivers.append(lan.spawn(host, [*receive, str(outputs[host] / source.name)], stderr=LOG))
        settle(receivers)
        lan.spawn(0, send, stdin=DEVNULL, stderr=LOG)
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline and not any(
            any(map(_has_data, o.iterdir())) for o in outputs.values()
        ):
            time.sleep(0.005)
        seconds, _ = await_all(receivers, time.monotonic())
        return seconds if all(is_copy(source, output) for output in outputs.values()) else math.inf


def _has_data(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _idnc(source: Path, hosts: list[int | str]) -> tuple[list[str], dict[int | str, list[str]]]:
    send = [*IDNC, "send", str(source), "--interface", "eth0", "--unicast", "--receivers", str(len(hosts))]
    return send, {host: [*IDNC, "receive", "--from", _SENDER, "--output"] for host in hosts}


def _four_copies(tool: str, loss: float, source: Path) -> float:
    hosts: list[int | str] = [1, 2, 3, 4]
    with Lan(4, _MBIT) as lan:
        lan.run(0, "ethtool -K eth0 tso off")  # or one loss would take a whole batch of TCP's
        for host in range(1, 5):
            lan.pass_multicast(host, False)
            lan.lose(host, loss, protocol="udp" if tool == "idnc" else "tcp")
        if tool == "idnc":
            return _run(lan, *_idnc(source, hosts), source)
        addresses = [f"10.77.0.{host + 1}" for host in range(1, 5)]
        send = [sys.executable, "-c", _TCP_SOURCE, str(source), tool.removeprefix("tcp "), *addresses]
        return _run(lan, send, {host: [sys.executable, "-c", _TCP_SINK] for host in hosts}, source)


def unicast() -> Iterator[Figures]:
    """8 MB to four receivers that get no multicast, from a link of 50 Mbit/s. The slowest receiver counts."""
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    tools = ["idnc", *(f"tcp {name}" for name in ("cubic", "bbr") if name in available)]
    with tempfile.TemporaryDirectory(prefix="race") as folder:
        write_file(source := Path(folder) / "data", _SIZE, random.Random(1))
        for loss in (0.02, 0.1):
            times: dict[str, list[float]] = {}
            for tool in tools * _RUNS:
                times.setdefault(tool, []).append(_four_copies(tool, loss, source))
            for tool, runs in times.items():
                goodput_mbit = _SIZE * 8e-6 / statistics.median(runs)
                share = goodput_mbit / (_MBIT / 4)
                yield {"loss": loss, "contender": tool, "goodput_mbit": goodput_mbit, "of_a_quarter": share}


def nat() -> Iterator[Figures]:
    """8 MB to eight receivers with no loss, of which one is behind NAT."""
    with tempfile.TemporaryDirectory(prefix="race") as folder:
        write_file(source := Path(folder) / "data", _SIZE, random.Random(1))
        for _ in range(_RUNS):
            with Lan(8, _MBIT) as lan:
                seconds = _run(lan, *_idnc(source, [*range(1, 8), lan.add_nat(8)]), source)
                yield {"seconds": seconds, "copies_on_the_link": lan.counters(0)["tx"]["bytes"] / _SIZE}


MEASUREMENTS = {"unicast": unicast, "nat": nat}
