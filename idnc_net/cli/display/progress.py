"""How a transfer looks on a terminal: results in, lines out."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from rich.cells import cell_len, set_cell_size
from rich.console import ConsoleDimensions
from rich.text import Text

from idnc_net.cli.display.partial import PartialCopy
from idnc_net.cli.display.rates import repairs_sent
from idnc_net.protocol.results import Outcome, ReceiveResult, ReceiverSummary, SendResult
from idnc_net.text import printable
from idnc_net.units import format_rate, format_seconds, format_size

_STYLES = {
    Outcome.VERIFIED: "green",
    Outcome.FAILED: "red",
    Outcome.LOST: "red",
    Outcome.REFUSED: "yellow",
    Outcome.GAPS: "yellow",
}
_NAME_CELLS = 24
_FIGURES = "{:>9} {:>11} {:>4} {:>11}"
_TALLY = "{:>9} {:>8} "
_FIGURES_CELLS = len(_FIGURES.format("", "", "", ""))
_MOST_SUMMARY_ROWS = 16
_MOST_FAILURES_FIRST = 3


def bar(done: float, total: float, cells: int, style: str = "cyan") -> Text:
    filled = min(cells, int(cells * done / total)) if total else cells
    return Text.assemble(("━" * filled, style), ("─" * (cells - filled), "dim"))


def fit(text: str, cells: int) -> str:
    """Padded, or shortened in the middle, since the names of a room's hosts differ at the end."""
    if cell_len(text) > cells:
        tail = text[-(cells // 2) :]
        text = f"{set_cell_size(text, max(0, cells - cell_len(tail) - 1))}…{tail}"
    return set_cell_size(text, cells)


def distinct_names(receivers: Sequence[ReceiverSummary]) -> dict[str, str]:
    """By id: the label, and as much of the address and the id as tells namesakes apart."""
    labels, places = Counter(r.name for r in receivers), Counter((r.name, r.address) for r in receivers)
    return {
        r.id: r.name
        + (f" {r.address}" if labels[r.name] > places[r.name, r.address] else "")
        + (f" #{r.id[:4]}" if places[r.name, r.address] > 1 else "")
        for r in receivers
    }


def savings(result: SendResult) -> str:
    used, plain = result.transmissions, result.plain_transmissions
    # The computed figure takes every packet sent to every receiver, and ours may still have repairs to come.
    bound = "up to " if result.status else ""
    saved = f", {bound}{1 - used / plain:.0%} saved" if 0.995 * plain > used else ""
    return f"Transmissions: {used:,}{saved}; plain resending: {plain:,} (computed)"


def sender_view(
    result: SendResult, rates_bps: Mapping[str, float], command: str, size: ConsoleDimensions
) -> Iterator[Text]:
    length = "a stream" if result.length is None else format_size(result.length)
    joined = f"{len(result.receivers)}{f' of {result.expected}' if result.expected else ''} joined"
    stage = f"pass {result.passes}" if result.passes else "waiting to start"
    name = fit(printable(result.name), 28).rstrip()
    head = [Text.assemble("Sending ", (name, "bold"), f" ({length}): {joined}, {stage}")]
    # Broken as a shell would take it, so that it can still be copied.
    parts = textwrap.wrap(
        printable(command), max(20, size.width - 21), break_long_words=False, break_on_hyphens=False
    )
    for index, part in enumerate(parts, 1):
        lead = "On each receiver:  " if index == 1 else " " * 19
        head.append(Text.assemble(lead, (part + " \\" * (index < len(parts)), "bold cyan")))
    foot = [Text(f"Limited by {result.limiter}", "yellow")] if result.limiter else []
    if result.transmissions:
        foot += [Text(savings(result)), Text(f"Repairs: {repairs_sent(result):,}")]
    yield from head
    if result.receivers:
        yield from _rows(result, rates_bps, size.width, max(2, size.height - len(head) - len(foot) - 3))
    yield from foot


def _rows(result: SendResult, rates_bps: Mapping[str, float], width: int, room: int) -> Iterator[Text]:
    names, shown = distinct_names(result.receivers), result.receivers
    names |= {r.id: f"{names[r.id]} (unicast)" for r in shown if r.via == "unicast"}
    hidden: list[ReceiverSummary] = []
    if len(shown) > room:
        ranked = _by_need(result)
        hidden, chosen = ranked[room - 1 :], {r.id for r in ranked[: room - 1]}
        shown = [r for r in shown if r.id in chosen]
    cells = max(
        8, min(_NAME_CELLS + max(0, width - 100), max(cell_len(names[r.id]) for r in result.receivers))
    )
    bar_cells = max(0, min(40, width - cells - _FIGURES_CELLS - 1))
    is_live = any(r.delay_s is not None for r in shown)
    headings = (
        _FIGURES.format("delivered", "rate", "loss", "delay" if is_live else "ETA") if result.passes else ""
    )
    tallies = _TALLY.format("repaired", "skipped") if is_live else ""
    yield Text("receiver".ljust(cells + 1) + tallies.rjust(bar_cells) + headings, "dim")
    for r in shown:
        row = Text.assemble((fit(names[r.id], cells), "yellow" if r.name == result.limiter else ""), " ")
        if r.outcome not in (Outcome.RECEIVING, Outcome.VERIFIED):
            state = "waits for the next pass" if r.outcome is Outcome.WAITING and result.passes else r.outcome
            yield row.append(f"{state}: {r.cause}" if r.cause else f"{state}", _STYLES.get(r.outcome, "dim"))
            continue
        is_done, rate_bps = r.outcome is Outcome.VERIFIED, rates_bps.get(r.id, 0.0)
        rate, eta = format_rate(rate_bps), _eta(r.delivered_bytes, result.length, rate_bps)
        if is_live:
            row += _TALLY.format(f"{r.repaired:,}", f"{r.skipped:,}").rjust(bar_cells)
            eta = format_seconds(round(r.delay_s or 0, 4))
        else:
            row += bar(r.delivered_bytes, result.length, bar_cells) if result.length else " " * bar_cells
        figures = (format_size(r.delivered_bytes), "" if is_done else rate, f"{r.loss:.0%}")
        yield row.append(_FIGURES.format(*figures, "verified" if is_done else eta), _STYLES.get(r.outcome))
    if hidden:
        counts = ", ".join(f"{n} {outcome}" for outcome, n in Counter(r.outcome for r in hidden).items())
        yield Text(f"and {len(hidden)} more: {counts}", "dim")


def _by_need(result: SendResult) -> list[ReceiverSummary]:
    """Those first that the user would look for: the limiter, the latest failures, the lossiest, the newest."""
    failed = [r.id for r in result.receivers if r.outcome in (Outcome.FAILED, Outcome.LOST)]
    urgent = failed[-_MOST_FAILURES_FIRST:]
    newest_first = result.receivers[::-1]
    return sorted(
        newest_first,
        key=lambda r: (
            r.name != result.limiter,
            r.id not in urgent,
            r.outcome is not Outcome.RECEIVING,
            r.outcome is Outcome.VERIFIED,
            -round(r.loss, 2),
        ),
    )


def sender_summary(result: SendResult, status: int, size: ConsoleDimensions) -> Iterator[Text]:
    """Every receiver by name. Failures and the verdict come last, to stay on the screen."""
    names = distinct_names(result.receivers)
    verified = sorted(
        (r for r in result.receivers if r.outcome is Outcome.VERIFIED), key=lambda r: names[r.id]
    )
    cells = max((cell_len(names[r.id]) for r in verified), default=0)
    if len(verified) <= _MOST_SUMMARY_ROWS:
        for r in verified:
            about = (
                f"{r.address}, loss {r.loss:.0%}"
                + ", by unicast" * (r.via == "unicast")
                + ", joined the pipe late" * r.live
            )
            yield Text.assemble(("verified ", "green"), f"{fit(names[r.id], cells)}  {about}")
    else:
        for row in _packed(
            [names[r.id] + " (unicast)" * (r.via == "unicast") for r in verified],
            size.width - len("verified "),
        ):
            yield Text.assemble(("verified ", "green"), row)
    for r in result.receivers:
        if r.outcome is not Outcome.VERIFIED:
            where = "" if r.address in names[r.id] else f" at {r.address}"
            yield Text.assemble(
                (f"{r.outcome:9}", _STYLES.get(r.outcome, "")), f"{names[r.id]}{where}: {r.cause}"
            )
    if result.transmissions:
        yield Text(savings(result))
    if result.sha256:
        yield Text(f"SHA-256 {result.sha256}")
    took = (
        f": {format_size(result.length or 0)} in {format_seconds(result.seconds)}"
        if not result.status
        else ""
    )
    yield Text(printable(result.verdict) + took, "bold red" if status else "bold green")


def _packed(names: Sequence[str], cells: int) -> list[str]:
    rows = [names[0]]
    for name in names[1:]:
        if cell_len(longer := f"{rows[-1]}  {name}") <= cells:
            rows[-1] = longer
        else:
            rows.append(name)
    return rows


def receiver_view(result: ReceiveResult, rate_bps: float, size: ConsoleDimensions) -> Iterator[Text]:
    """One line, so that redrawing it never erases a line that another program has finished."""
    if result.outcome is Outcome.JOINING:
        yield Text("Waiting for a sender", "dim")
    elif result.outcome is Outcome.WAITING:
        yield Text(f"Waiting for {result.sender} to start", "dim")
    elif result.outcome is Outcome.RECEIVING:
        figures = f"{format_size(result.length):>7} {format_rate(rate_bps):>11}  loss {result.loss:>3.0%}"
        figures += f"  repairs {result.repairs:<6,}" + " unicast" * (result.via == "unicast")
        if result.delay_s is not None:
            yield Text(
                f"{figures}  skipped {result.skipped:,}  waits {format_seconds(round(result.delay_s, 4))}"
            )
        elif result.size:
            eta = _eta(result.length, result.size, rate_bps)
            figures = f" {100 * result.length // result.size:3}% {figures}  ETA {eta:11}"
            yield bar(result.length, result.size, max(0, min(40, size.width - len(figures)))) + figures
        else:
            yield Text(f"{figures}  for {format_seconds(round(result.seconds))}")


def receiver_summary(
    result: ReceiveResult, kept: PartialCopy | None, size: ConsoleDimensions
) -> Iterator[Text]:
    if result.status:
        yield Text(printable(result.verdict), "bold red")
        if kept:
            yield Text(f"The partial copy is {printable(kept.path)}")
            yield Text(f"{kept.advice.capitalize()}.")
        return
    took = f"{format_size(result.length)} in {format_seconds(result.seconds)}, loss {result.loss:.0%}"
    took += ", by unicast" * (result.via == "unicast")
    yield Text(f"SHA-256 {result.sha256}")
    yield Text(f"verified {printable(result.path or result.name or '')}: {took}", "bold green")


def _eta(done: int, total: int | None, rate_bps: float) -> str:
    return format_seconds(round(8 * (total - done) / rate_bps)) if total and rate_bps > 0 else "-"
