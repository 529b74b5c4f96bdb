"""One run of a stream with a deadline: UDP datagrams in at the sender, and out at every receiver."""

from __future__ import annotations

import math
import selectors
import socket
import statistics
import threading
import time
from contextlib import ExitStack
from subprocess import DEVNULL

from tools.race.contenders import UDP_INPUT, UDP_OUTPUT, Commands
from tools.race.jobs import Job
from tools.race.lan import Lan, socket_in
from tools.race.processes import settle

WARM_UP_S = 3.0
_TAIL_S = 0.5  # of records that are not counted, since only a later one shows that one is lost
_GRACE_S = 0.06  # past the latency and the path's delay: librist lets a datagram out some 25 ms after it


def deadline_heat(
    lan: Lan, argv: Commands, job: Job, records: list[bytes], log: int | None
) -> dict[str, float]:
    (send, receive), hosts, pace = argv, range(1, job.receivers + 1), job.records_per_s
    records = [b"G" + record[1:] for record in records]  # librist expects MPEG-TS
    counted, sent_at = range(int(WARM_UP_S * pace), len(records) - int(_TAIL_S * pace)), []
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        for host in hosts:
            player = stack.enter_context(socket_in(lan, host))
            player.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            player.bind(UDP_OUTPUT)
            selector.register(player, selectors.EVENT_READ, host)
        settle([lan.spawn(host, receive, stdin=DEVNULL, stdout=DEVNULL, stderr=log) for host in hosts])
        settle([lan.spawn(0, send, stdin=DEVNULL, stdout=DEVNULL, stderr=log)])
        camera, start = stack.enter_context(socket_in(lan, 0)), time.monotonic()

        def feed() -> None:
            for number, record in enumerate(records):
                time.sleep(max(0, start + number / pace - time.monotonic()))
                sent_at.append(time.monotonic())
                camera.sendto(record, UDP_INPUT)

        for thread in (
            threading.Thread(target=feed),
            threading.Thread(target=_impair, args=(lan, job, start)),
        ):
            thread.start()
            stack.callback(thread.join)
        arrivals = _collect(selector, records, until=start + len(records) / pace + 0.2)
    limit_s = (job.latency_ms + job.rtt_ms / 2) / 1e3 + _GRACE_S
    delays = {host: [at - sent_at[n] for n, at in arrivals[host].items() if n in counted] for host in hosts}
    missed = [1 - sum(delay <= limit_s for delay in delays[host]) / len(counted) for host in hosts]
    pooled = sorted(delay for host in hosts for delay in delays[host]) or [math.inf]
    figures = {
        "missed_percent": 100 * statistics.fmean(missed[bool(job.blackout_s) :]),
        "mean_ms": 1e3 * statistics.fmean(pooled),
        "p99_ms": 1e3 * pooled[len(pooled) * 99 // 100],
        "wire_per_byte": lan.counters(0)["tx"]["bytes"] / sum(map(len, records)),
    }
    return {key: round(value, 3) for key, value in figures.items()}


def _impair(lan: Lan, job: Job, start: float) -> None:
    time.sleep(WARM_UP_S / 3)
    for host in range(1, job.receivers + 1):
        lan.lose(host, job.loss[0])
    if job.blackout_s:
        time.sleep(max(0, start + WARM_UP_S + 1 - time.monotonic()))
        lan.lose(1, 1)
        time.sleep(job.blackout_s)
        lan.lose(1, job.loss[0])


def _collect(
    selector: selectors.BaseSelector, records: list[bytes], until: float
) -> dict[int, dict[int, float]]:
    """For each host, when each record left it. One that is altered or out of order counts as missed."""
    numbers = {record: number for number, record in enumerate(records)}
    arrivals: dict[int, dict[int, float]] = {key.data: {} for key in selector.get_map().values()}
    while time.monotonic() < until:
        for key, _ in selector.select(0.1):
            number, times = numbers.get(key.fileobj.recv(2048), -1), arrivals[key.data]
            if number > next(reversed(times), -1):
                times[number] = time.monotonic()
    return arrivals
