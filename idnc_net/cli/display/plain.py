"""What a daemon shows on standard error when that is no terminal: occasional log lines, and the outcome."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from idnc_net.cli.display.lines import fitted
from idnc_net.cli.display.log import make_formatter
from idnc_net.cli.display.partial import partial_copy
from idnc_net.cli.display.rates import Rates, repairs_sent
from idnc_net.cli.options import LogFormat
from idnc_net.net.storage.worker import Worker
from idnc_net.protocol.events import Notice
from idnc_net.protocol.results import Outcome, ReceiveResult, ReceiverSummary, SendResult
from idnc_net.units import format_size

Result = SendResult | ReceiveResult

OWN = ""
"""The key of a receiver's own rate."""

_PROGRESS_GAP_S = 10.0
_MOST_WAITING = 10_000


class Display:
    """Writes in a thread, so that a stalled terminal or log reader never stalls the transfer."""

    def __init__(
        self, log_format: LogFormat, progress_gap_s: float = _PROGRESS_GAP_S, quiet: bool = False
    ) -> None:
        self.latest: Result | None = None
        self._format = make_formatter(log_format)
        self._is_quiet, self._is_text = quiet, log_format is LogFormat.TEXT
        self._rates = Rates()
        self._worker, self._room = Worker(), threading.Semaphore(_MOST_WAITING)
        self._progress_gap_s, self._progress_at = progress_gap_s, time.monotonic() + progress_gap_s

    def notice(self, notice: Notice) -> None:
        if notice.level != "info" or not self._is_quiet:
            self._later(partial(self._write, self._format(notice)))

    def progress(self, result: Result) -> None:
        rates_bps, now = self._measure(result), time.monotonic()
        is_due = now >= self._progress_at
        if rates_bps and is_due:
            self.notice(Notice("info", "progress", _progress_fields(result, rates_bps)))
            for r in result.receivers if isinstance(result, SendResult) else ():
                if r.delay_s is not None and r.id in rates_bps:
                    self.notice(
                        Notice("info", "viewer", {"receiver": r.name, "address": r.address, **_tally(r)})
                    )
        if is_due or not rates_bps:  # the first line comes when there is a rate to tell
            self._progress_at = now + self._progress_gap_s

    def outcome(self, result: Result, status: int) -> None:
        self._rates.forget()
        if isinstance(result, SendResult):
            for notice in _sender_outcome(result, status):
                self.notice(notice)
        else:
            self.notice(_own_outcome(result, status))

    def close(self) -> None:
        written = threading.Event()
        self._worker.post(written.set)
        self._worker.close()
        written.wait(5)

    def _measure(self, result: Result) -> dict[str, float]:
        """Take the latest result. Returns the rate of each receiver that is receiving."""
        self.latest = result
        if isinstance(result, SendResult):
            delivered = {r.id: r.delivered_bytes for r in result.receivers if r.outcome is Outcome.RECEIVING}
        else:
            delivered = {OWN: result.length} if result.outcome is Outcome.RECEIVING else {}
        return self._rates.update(time.monotonic(), delivered)

    def _later(self, job: Callable[[], object]) -> None:
        if self._room.acquire(blocking=False):
            self._worker.post(job)
            self._worker.post(self._room.release)

    def _write(self, line: str) -> None:
        line = fitted(line, 2) if self._is_text else line
        # Not through sys.stderr, whose lock a blocked thread would still hold as Python exits.
        with suppress(OSError):
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))


def _progress_fields(result: Result, rates_bps: Mapping[str, float]) -> dict[str, object]:
    if isinstance(result, ReceiveResult):
        return {
            "delivered": result.length,
            "size": result.size,
            "rate_bps": round(rates_bps[OWN]),
            "loss": round(result.loss, 3),
            "repairs": result.repairs,
            **_tally(result),
        }
    slowest = min((r for r in result.receivers if r.id in rates_bps), key=lambda r: r.delivered_bytes)
    return {
        "receivers": len(rates_bps),
        "delivered": slowest.delivered_bytes,
        "size": result.length,
        "rate_bps": round(rates_bps[slowest.id]),
        "repairs": repairs_sent(result),
        "limiter": result.limiter,
    }


def _sender_outcome(result: SendResult, status: int) -> list[Notice]:
    notices = [
        Notice(
            "info" if r.outcome in (Outcome.VERIFIED, Outcome.LEFT) else "warning",
            "summary",
            {
                "receiver": r.name,
                "address": r.address,
                "outcome": r.outcome,
                "via": _way(r),
                "cause": r.cause or None,
                **_tally(r),
            },
        )
        for r in result.receivers
    ]
    fields: dict[str, object] = {"status": status}
    if result.passes:
        fields |= {"bytes": result.length, "sha256": result.sha256, "seconds": round(result.seconds, 2)}
        fields |= {"packets": result.packets, "transmissions": result.transmissions}
    return [
        *notices,
        Notice("warning" if status == 4 else "error" if status else "info", result.verdict, fields),
    ]


def _tally(viewer: ReceiverSummary | ReceiveResult) -> dict[str, object]:
    if viewer.delay_s is None:
        return {}
    repaired = {"repaired": viewer.repaired} if isinstance(viewer, ReceiverSummary) else {}
    return {"delay_s": round(viewer.delay_s, 4), **repaired, "skipped": viewer.skipped}


def _way(receiver: ReceiverSummary | ReceiveResult) -> str | None:
    return receiver.via if receiver.via != "multicast" else None


def _own_outcome(result: ReceiveResult, status: int) -> Notice:
    if result.outcome is Outcome.GAPS:
        return Notice(
            "warning", result.verdict, {"path": result.path, "bytes": result.length, **_tally(result)}
        )
    if result.outcome is not Outcome.VERIFIED:
        kept, advice = partial_copy(result, status) or (None, None)
        return Notice(
            "error", result.verdict, {"bytes": result.length or None, "kept": kept, "advice": advice}
        )
    fields = {"name": result.name, "path": result.path, "bytes": result.length, "sha256": result.sha256}
    extras = {"via": _way(result), "files": result.files, "already_here": result.resumed_bytes or None}
    extras = {name: value for name, value in extras.items() if value is not None}
    return Notice(
        "info",
        f"verified {format_size(result.length)}",
        {**fields, **extras, "seconds": round(result.seconds, 2)},
    )
