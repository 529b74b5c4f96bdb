"""Runs a daemon until it ends or a signal stops it, and turns that into an exit status."""

from __future__ import annotations

import asyncio
import gc
import signal
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path

from idnc_net.cli.display.plain import Display
from idnc_net.cli.records import write_report
from idnc_net.net.api import TransferError
from idnc_net.protocol.events import Notice

_INSIST_AFTER_S = 0.2


def run_until_signal(work: Coroutine[None, None, object]) -> signal.Signals | None:
    """Returns the signal that stopped the work, if one did. A failed transfer is told by its result."""
    caught: list[signal.Signals] = []
    times: list[float] = []

    def insist(number: int, frame: object) -> None:
        """If the event loop is too stuck to notice the first signal, as in an endless policy, a second one ends it."""
        times.append(time.monotonic())
        if times[-1] - times[0] > _INSIST_AFTER_S and not caught:
            raise KeyboardInterrupt

    async def guarded() -> None:
        task = asyncio.create_task(work)

        def stop(number: signal.Signals) -> None:
            caught.append(number)
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
            signal.signal(number, insist)  # the loop still hears of it, through its wake-up descriptor
        with suppress(asyncio.CancelledError, TransferError):
            await task

    gc.freeze()  # a full collection that walked every imported module would stall a live stream
    asyncio.run(guarded())
    return caught[0] if caught else None


def conclude(display: Display, stopped_by: signal.Signals | None, serving: bool, report: Path | None) -> int:
    """Show and report the outcome. Returns the exit status."""
    result, display.latest = display.latest, None
    status = result.status if result else 1
    if stopped_by and (status not in (0, 4) or serving):
        status = 0 if serving and stopped_by == signal.SIGTERM else 130
    if result is None or (serving and stopped_by and result.name is None):
        display.notice(Notice("info", "stopped"))
        return status
    display.outcome(result, status)
    if report:
        write_report(report, result, status)
    return status
