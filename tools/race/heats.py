"""One contender's run of one job, on a private LAN. docs/performance.md has the method.

A run that leaves any copy short or wrong has no goodput, and an infinite delay and processor time, so that
giving up early never looks cheap.
"""

from __future__ import annotations

import filecmp
import math
import os
import random
import selectors
import statistics
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE

from tools.race.contenders import Commands, Contender, commands
from tools.race.deadline import WARM_UP_S, deadline_heat
from tools.race.jobs import Job
from tools.race.lan import Lan
from tools.race.processes import Process, cpu_seconds, has_ended, settle

RECORD = 1316  # seven MPEG-TS cells, the usual live-video datagram
MEASURED_S = 6.0
LEAD_IN_S = (
    2.5  # udpcast takes 2 s to start, and on a busy link would never work off the records due meanwhile.
)
LOG = None if os.environ.get("RACE_VERBOSE") else DEVNULL
_DRAIN_S = 5.0  # Receivers get this long to write what they hold, once their sender has gone.

Figures = dict[str, float]


def write_source(path: Path, job: Job) -> None:
    """The job's file, which every heat sends. A stream's records are cut from it too."""
    rng = random.Random(1)
    left = RECORD * int((WARM_UP_S + MEASURED_S) * job.records_per_s) or job.mb * 1_000_000
    with open(path, "wb") as source:
        while left:
            left -= source.write(rng.randbytes(min(left, 1_000_000)))
        # Otherwise the kernel would write it to disk during somebody's heat.
        source.flush()
        os.fsync(source.fileno())


def run_heat(contender: Contender, job: Job, source: Path) -> Figures:
    with tempfile.TemporaryDirectory(prefix="race") as work, Lan(job.receivers, job.mbit, job.mtu) as lan:
        if job.rtt_ms:
            lan.delay(job.rtt_ms)
        argv = commands(contender, job, source, Path(work))
        if job.latency_ms:
            return deadline_heat(lan, argv, job, _records(source), LOG)
        _arm_losses(lan, job)
        if job.records_per_s:
            return _live(lan, argv, job, source)
        return _bulk(lan, argv, job, source, Path(work), is_uftp=contender.name == "uftp")


def _handshake_bytes(job: Job) -> int:
    """More than any contender sends before its data."""
    return 14 * job.mtu + 1_000 * max(0, job.receivers - 30)


def _arm_losses(lan: Lan, job: Job) -> None:
    """Losses spare the handshake, because udpcast's does not survive them.

    The kernel starts them by its own count of bytes. Starting them from here, host by host, would let a good
    part of a fast job or a large group's go by without loss.
    """
    low, high = job.loss
    for host in range(1, job.receivers + 1):
        share = low + (high - low) * (host - 1) / max(1, job.receivers - 1)
        if job.burst:
            # The periods differ a little, so that the receivers' bursts drift past each other.
            period = round(job.burst / share) + 2 * host - job.receivers - 1
            lan.lose_bursts(host, job.burst, period, _handshake_bytes(job))
        elif share:
            lan.lose(host, share, _handshake_bytes(job))


def _sent_bytes(sender: Process, lan: Lan) -> int:
    """Starting `ip` to ask would take as long as some megabytes of a fast job, so this reads /proc."""
    with suppress(OSError):
        if os.path.samefile(f"/proc/{sender.pid}/ns/net", f"/run/netns/{lan.ns(0)}"):
            table = Path(f"/proc/{sender.pid}/net/dev").read_text()
            return int(table.partition("eth0:")[2].split()[8])
    return 0  # The sender has yet to enter its namespace, or has ended.


class _Meter:
    """What a transfer costs, from the moment its data flows. Making one waits for that moment."""

    def __init__(self, lan: Lan, job: Job, sender: Process, receivers: list[Process]) -> None:
        self._lan, self._processes = lan, [sender, *receivers]
        deadline = time.monotonic() + job.limit_s
        while _sent_bytes(sender, lan) < _handshake_bytes(job):
            if has_ended(sender) or time.monotonic() > deadline:
                break
            time.sleep(0.001)
        self.start = time.monotonic()
        self._before_s = [cpu_seconds(process) for process in self._processes]
        if job.feedback_loss:
            lan.lose(0, job.feedback_loss)

    def read(self, size: int) -> Figures:
        sending, *receiving = (
            (cpu_seconds(process) - before_s) * 1e9 / size
            for process, before_s in zip(self._processes, self._before_s, strict=True)
        )
        link = self._lan.counters(0)
        return {
            "wire_per_byte": link["tx"]["bytes"] / size,
            "sender_cpu_s_per_gb": sending,
            "receiver_cpu_s_per_gb": statistics.mean(receiving),
            "feedback_per_packet": link["rx"]["packets"] / max(1, link["tx"]["packets"]),
        }


def _judged(job: Job, intact: int, figures: Figures) -> Figures:
    if intact < job.receivers:
        figures |= {key: math.inf for key in figures if key.endswith(("_ms", "_cpu_s_per_gb"))}
        figures |= {key: 0 for key in figures if key == "goodput_mbit"}
    return {"intact": intact} | {key: round(value, 3) for key, value in figures.items()}


def _bulk(lan: Lan, argv: Commands, job: Job, source: Path, work: Path, is_uftp: bool) -> Figures:
    (send, receive), size = argv, source.stat().st_size
    copies = [work / str(i) / source.name for i in range(1, job.receivers + 1)]
    receivers = []
    for i, copy in enumerate(copies, 1):
        copy.parent.mkdir()
        with open(os.devnull if is_uftp else copy, "wb") as out:
            receivers.append(lan.spawn(i, _numbered(receive, i), stdin=DEVNULL, stdout=out, stderr=LOG))
    settle(receivers)
    launched = time.monotonic()
    with open(source, "rb") as stdin:
        sender = lan.spawn(0, send, stdin=stdin, stdout=DEVNULL, stderr=LOG)
    meter = _Meter(lan, job, sender, receivers)
    deadline = meter.start + job.limit_s
    while time.monotonic() < deadline:
        # UFTP writes out of order, so only its sender's exit says that the copies are whole.
        if has_ended(sender) if is_uftp else all(copy.stat().st_size >= size for copy in copies):
            break
        if has_ended(sender):
            deadline = min(deadline, time.monotonic() + _DRAIN_S)
        time.sleep(0.005)
    ended, costs = time.monotonic(), meter.read(size)
    # A copy that became whole while the others were being compared would otherwise pass for one in time.
    lan.end_children()
    intact = sum(copy.exists() and filecmp.cmp(copy, source, shallow=False) for copy in copies)
    seconds = ended - meter.start
    times = {"seconds": seconds, "startup_seconds": meter.start - launched}
    return _judged(job, intact, {"goodput_mbit": size * 8e-6 / seconds} | costs | times)


def _records(source: Path) -> list[bytes]:
    data = source.read_bytes()
    return [data[at : at + RECORD] for at in range(0, len(data), RECORD)]


def _live(lan: Lan, argv: Commands, job: Job, source: Path) -> Figures:
    (send, receive), pace, records = argv, job.records_per_s, _records(source)
    receivers = [
        lan.spawn(i, _numbered(receive, i), stdin=DEVNULL, stdout=PIPE, stderr=LOG)
        for i in range(1, job.receivers + 1)
    ]
    settle(receivers)
    sender = lan.spawn(0, send, stdin=PIPE, stdout=DEVNULL, stderr=LOG, bufsize=0)
    start = time.monotonic() + LEAD_IN_S
    # Delay counts from when a record is due, so that a stalled pipe counts too.
    due = [start + number / pace for number in range(len(records))]
    threading.Thread(target=_feed, args=(sender, records, due), daemon=True).start()
    meter = _Meter(lan, job, sender, receivers)
    arrivals = _collect(receivers, records, deadline=due[-1] + 10)
    costs, skipped = meter.read(RECORD * len(records)), int(WARM_UP_S * pace)
    delays = sorted(times[n] - due[n] for times in arrivals for n in range(skipped, len(times))) or [math.inf]
    figures = {
        "mean_ms": 1e3 * statistics.fmean(delays),
        "p50_ms": 1e3 * delays[len(delays) // 2],
        "p99_ms": 1e3 * delays[len(delays) * 99 // 100],
    }
    return _judged(job, sum(len(times) == len(records) for times in arrivals), figures | costs)


def _feed(sender: Process, records: list[bytes], due: list[float]) -> None:
    # The pipe breaks if the contender falls behind until its time is up, which `intact` shows.
    with suppress(BrokenPipeError), sender.stdin:
        for record, moment in zip(records, due, strict=True):
            time.sleep(max(0, moment - time.monotonic()))
            sender.stdin.write(record)


def _collect(receivers: list[Process], records: list[bytes], deadline: float) -> list[list[float]]:
    """For each receiver, when each record left it, up to the first that was wrong or never came."""
    arrivals: list[list[float]] = [[] for _ in receivers]
    with selectors.DefaultSelector() as selector:
        for receiver, times in zip(receivers, arrivals, strict=True):
            selector.register(receiver.stdout, selectors.EVENT_READ, (bytearray(), times))
        while selector.get_map() and time.monotonic() < deadline:
            for key, _ in selector.select(0.1):
                chunk, now, (pending, times) = os.read(key.fd, 1 << 20), time.monotonic(), key.data
                pending += chunk
                while len(times) < len(records) and pending.startswith(records[len(times)]):
                    del pending[:RECORD]
                    times.append(now)
                if not chunk or len(times) == len(records):
                    selector.unregister(key.fileobj)
    return arrivals


def _numbered(command: list[str], receiver: int) -> list[str]:
    return [word.format(i=receiver) for word in command]
