"""Ten minutes of real video, with ffmpeg at both ends, while other viewers join, stall and leave."""

from __future__ import annotations

import json
import random
import shutil
import signal
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL

import psutil

from tools.race.contenders import IDNC
from tools.race.lan import Lan
from tools.race.processes import Process, settle

_SECONDS, _FRAME_RATE, _LOSS, _RTT_MS, _LATENCY = 600, 25, 0.05, 20, "250ms"
_STEADY, _RESTLESS = (1, 2), 3
_RECEIVE = [*IDNC, "receive", "--interface", "eth0", "--live", "--output", "udp://127.0.0.1:6000", "--quiet"]
_FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]
_ENCODE = (
    f"-re -f lavfi -i testsrc2=size=320x240:rate={_FRAME_RATE} -t {_SECONDS} -c:v libx264 -preset ultrafast"
)
_ENCODE += " -tune zerolatency -g 25 -b:v 1500k -f mpegts udp://127.0.0.1:5000?pkt_size=1316"
_DECODE = "-i udp://127.0.0.1:6000?timeout=8000000&buffer_size=4000000 -fps_mode passthrough -f framecrc"


def _come_stall_and_go(lan: Lan, rng: random.Random) -> None:
    viewer = lan.spawn(_RESTLESS, [*_RECEIVE, "--label", "restless"], stderr=DEVNULL)
    time.sleep(8)
    viewer.send_signal(signal.SIGSTOP)
    time.sleep(rng.choice([1, 4, 12]))
    viewer.send_signal(signal.SIGCONT)
    time.sleep(5)
    viewer.send_signal(rng.choice([signal.SIGINT, signal.SIGKILL]))


def _resident_mb(processes: list[Process]) -> list[float]:
    return [psutil.Process(process.pid).memory_info().rss / 1e6 for process in processes]


def ffmpeg() -> Iterator[dict[str, object]]:
    """A row for each steady viewer. Memory is taken after five minutes, when the ring has been used, and at the end."""
    if not shutil.which("ffmpeg"):
        yield {"missing": "install ffmpeg"}
        return
    with tempfile.TemporaryDirectory(prefix="race") as folder, Lan(_RESTLESS, mbit=10) as lan:
        work, rng = Path(folder), random.Random(1)
        lan.delay(_RTT_MS)
        for host in (*_STEADY, _RESTLESS):
            lan.lose(host, _LOSS)
        with open(work / "log", "wb") as log:
            send = [*IDNC, "send", "udp://127.0.0.1:5000", "--latency", _LATENCY, "--interface", "eth0"]
            ours = [lan.spawn(0, [*send, "--log-format", "json"], stdin=DEVNULL, stderr=log)]
        ours += [lan.spawn(host, [*_RECEIVE, "--label", str(host)]) for host in _STEADY]
        settle(ours)
        players = []
        for host in _STEADY:
            with open(work / f"errors{host}", "wb") as errors:
                players.append(
                    lan.spawn(host, [*_FFMPEG, *_DECODE.split(), f"{work}/frames{host}"], stderr=errors)
                )
        time.sleep(2)
        encoder, began, midway_mb = lan.spawn(0, [*_FFMPEG, *_ENCODE.split()]), time.monotonic(), []
        while time.monotonic() < began + _SECONDS - 30:
            _come_stall_and_go(lan, rng)
            midway_mb = midway_mb or (_resident_mb(ours) if time.monotonic() > began + _SECONDS / 2 else [])
        for process in (encoder, *players):
            process.wait(90)
        final_mb = _resident_mb(ours)
        lines = [json.loads(line) for line in (work / "log").read_text().splitlines()]
        for host in _STEADY:
            told = [line for line in lines if line["event"] == "viewer" and line["receiver"] == str(host)]
            frames = [line for line in (work / f"frames{host}").read_text().splitlines() if line[0] != "#"]
            errors = [line for line in (work / f"errors{host}").read_text().splitlines() if "h264" in line]
            yield {
                "frames": f"{len(frames)} of {_SECONDS * _FRAME_RATE}",
                "decoder_errors": len(errors),
                "repaired": told[-1]["repaired"],
                "skipped": told[-1]["skipped"],
                "first_minute_ms": 1e3 * statistics.fmean(line["delay_s"] for line in told[1:7]),
                "last_minute_ms": 1e3 * statistics.fmean(line["delay_s"] for line in told[-7:-1]),
                "viewer_mb": f"{midway_mb[host]:.1f} to {final_mb[host]:.1f}",
                "sender_mb": f"{midway_mb[0]:.1f} to {final_mb[0]:.1f}",
                "visitors": sum(line["event"] == "receiver joined" for line in lines) - len(_STEADY),
            }


MEASUREMENTS = {"ffmpeg": ffmpeg}
