"""`idnc send`: offer files, directories or a pipe to the group."""

from __future__ import annotations

import os
import shlex
import socket
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from idnc_net.cli import options
from idnc_net.cli.display.choice import open_display
from idnc_net.cli.keyboard import StartKey
from idnc_net.cli.options import Heading, LogFormat, option, parsed
from idnc_net.cli.records import TraceFile, check_writable
from idnc_net.cli.running import conclude, run_until_signal
from idnc_net.errors import UsageError
from idnc_net.net.api import send
from idnc_net.net.udp.interfaces import DEFAULT_GROUP
from idnc_net.net.udp.media import is_url
from idnc_net.protocol.events import Notice
from idnc_net.protocol.results import SendResult
from idnc_net.units import parse_rate, parse_seconds, parse_size

_POLICIES = (
    "mwvs, mwvs-plus, ct, mixed, max-clique, ipe-two, ipe-single, retransmit, or your own as FILE.py:NAME."
)

EXAMPLES = """
idnc send image.bin --receivers 4      # start when four have joined
idnc send models/llama data.bin        # a directory and a file
idnc send image.bin --serve            # offer it to whoever comes
tar -c photos | idnc send - --wait 30  # send a pipe, after 30 s
idnc send udp://127.0.0.1:5000 --latency 120ms
"""


def command(
    paths: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PATH...|-",
            help="Files and directories, or one of these: a device, udp://ADDRESS:PORT, or - for standard input.",
            show_default=False,
        ),
    ] = None,
    receivers: Annotated[
        int | None,
        option(
            "--receivers",
            "N",
            "Start when N receivers have joined. Unless given, start once nobody new has come for 2 s.",
            Heading.START,
        ),
    ] = None,
    wait: Annotated[
        str | None, option("--wait", "SECONDS", "Start after this long with those present.", Heading.START)
    ] = None,
    rate: Annotated[
        str | None,
        option(
            "--rate",
            "100M",
            "The most to send, in bits a second on the wire. Below that, the rate adapts to the network.",
            Heading.RATE,
        ),
    ] = None,
    fixed_rate: Annotated[
        bool,
        option("--fixed-rate", None, "Hold the pace of --rate, whatever the network does.", Heading.RATE),
    ] = False,
    min_rate: Annotated[
        str | None,
        option("--min-rate", "10M", "Set aside a receiver that holds the others below this.", Heading.RATE),
    ] = None,
    name: Annotated[
        str | None,
        option("--name", "TRANSFER", "The transfer's name. Unless given, the file's.", Heading.OFFER),
    ] = None,
    size: Annotated[
        str | None,
        option("--size", "BYTES", "The pipe's length. Any other fails the transfer.", Heading.OFFER),
    ] = None,
    serve: Annotated[
        bool, option("--serve", None, "Keep offering the file, in passes, to whoever comes.", Heading.OFFER)
    ] = False,
    latency: Annotated[
        str | None,
        option(
            "--latency",
            "120ms",
            "For a live source: skip what cannot arrive within this time.",
            Heading.OFFER,
        ),
    ] = None,
    unicast: Annotated[
        bool,
        option(
            "--unicast",
            None,
            "Also serve receivers that multicast does not reach, each with its own copies.",
            Heading.OFFER,
        ),
    ] = False,
    group: options.Group = DEFAULT_GROUP,
    interface: options.Interface = None,
    key_file: options.KeyFile = None,
    timeout: options.Timeout = None,
    ttl: options.Ttl = 1,
    transport: options.TransportName = None,
    report: options.ReportFile = None,
    log_format: options.Logs = LogFormat.TEXT,
    quiet: options.Quiet = False,
    policy: Annotated[str, option("--policy", "NAME", _POLICIES, Heading.CODING)] = "mwvs",
    alpha: Annotated[
        float | None, option("--alpha", "A", "MWVS's biasing factor.  [default: 2]", Heading.CODING)
    ] = None,
    lockstep: Annotated[
        bool,
        option("--lockstep", None, "The paper's model: one packet, then everyone's answer.", Heading.CODING),
    ] = False,
    keep: Annotated[
        bool | None,
        option(
            "--keep/--no-keep",
            None,
            "Receivers keep the XORs that they cannot decode yet. On by default, except in lockstep.",
            Heading.CODING,
        ),
    ] = None,
    trace: Annotated[
        Path | None, option("--trace", "FILE", "Record every decision, for `idnc plot`.", Heading.LOGS)
    ] = None,
) -> int:
    """Send files, directories or a pipe to many receivers at once."""
    paths = _paths(paths)
    file = paths[0]
    network = options.network_from(group, interface, key_file, timeout, transport, ttl)
    sources = ["/dev/stdin"] if file == "-" else paths
    check_writable(report, "--report", [*sources, key_file, trace])
    check_writable(trace, "--trace", [*sources, key_file])
    if file == "-" and sys.stdin is None:
        raise UsageError("standard input is closed: pipe something in, or give a file")
    tracer = TraceFile(trace) if trace else None
    advice = _receive_command(group, interface, name, key_file)
    advice += " --live" * bool(latency or is_url(file))
    if unicast:
        advice += f" --from {shlex.quote(socket.gethostname())}"
    with (
        closing(
            open_display(log_format, advice, payload_fd=0 if file == "-" else None, quiet=quiet)
        ) as display,
        closing(StartKey(file, display.notice)) as key,
    ):

        def show(result: SendResult) -> None:
            display.progress(result)
            if not quiet:
                key.follow(result)

        stopped_by = run_until_signal(
            send(
                sys.stdin.buffer if file == "-" else paths,
                network,
                receivers=receivers,
                wait_s=parsed(parse_seconds, wait, "--wait"),
                name=name,
                size=parsed(parse_size, size, "--size"),
                rate_bps=parsed(parse_rate, rate, "--rate"),
                fixed_rate=fixed_rate,
                min_rate_bps=parsed(parse_rate, min_rate, "--min-rate"),
                policy=policy,
                alpha=alpha,
                lockstep=lockstep,
                keep=keep,
                serve=serve,
                unicast=unicast,
                latency_s=parsed(parse_seconds, latency, "--latency"),
                on_notice=display.notice,
                start=key.pressed,
                on_progress=show,
                on_trace=tracer.add if tracer else None,
            )
        )
        if tracer:
            tracer.flush()
            if tracer.error:
                display.notice(Notice("warning", tracer.error))
        return conclude(display, stopped_by, serve or is_url(file), report)


def _paths(given: list[str] | None) -> list[str]:
    """IDNC_FILE is read here, since the parser would split it at spaces."""
    paths = given or [path for path in [os.environ.get("IDNC_FILE")] if path]
    if not paths:
        raise UsageError("nothing to send: give a file, a directory, or - for standard input")
    if "-" in paths and len(paths) > 1:
        raise UsageError("standard input cannot be sent with other paths: save it as a file first")
    return paths


def _receive_command(group: str, interface: str | None, name: str | None, key_file: Path | None) -> str:
    words = ["idnc", "receive"]
    words += ["--group", group] if group != DEFAULT_GROUP else []
    words += ["--interface", interface] if interface in ("lo", "lo0", "127.0.0.1") else []
    words += ["--name", name] if name else []
    words += ["--key-file", key_file.name] if key_file else []
    return shlex.join(words)
