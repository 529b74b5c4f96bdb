"""`idnc receive`: take a transfer from the group."""

from __future__ import annotations

import os
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from idnc_net.cli import options
from idnc_net.cli.display.choice import open_display
from idnc_net.cli.display.plain import Display
from idnc_net.cli.options import Heading, LogFormat, option
from idnc_net.cli.records import check_writable
from idnc_net.cli.running import conclude, run_until_signal
from idnc_net.errors import UsageError
from idnc_net.net.api import receive, receive_each
from idnc_net.net.options import Loss, Network
from idnc_net.net.udp.interfaces import DEFAULT_GROUP
from idnc_net.net.udp.media import is_url
from idnc_net.protocol.events import Notice
from idnc_net.units import parse_probability

EXAMPLES = """
idnc receive                    # into the current directory
idnc receive -o copy.bin        # under another name
idnc receive -q -o - | tar -x   # into a pipe
idnc receive --from 10.0.0.1    # only from that sender
idnc receive --serve -o inbox   # transfer after transfer
"""


def command(
    output: Annotated[
        str,
        option(
            "--output",
            "FILE|DIR|-",
            "A file, a directory, a device, udp://ADDRESS:PORT, or - for standard output.",
            Heading.OUTPUT,
            "-o",
        ),
    ] = ".",
    overwrite: Annotated[
        bool,
        option(
            "--overwrite", None, "Replace an existing file, once the new one is verified.", Heading.OUTPUT
        ),
    ] = False,
    name: Annotated[
        str | None, option("--name", "TRANSFER", "Take only the transfer of this name.", Heading.OUTPUT)
    ] = None,
    live: Annotated[
        bool,
        option(
            "--live",
            None,
            "If a pipe has begun, join it from now on, and accept gaps in a file.",
            Heading.OUTPUT,
        ),
    ] = False,
    serve: Annotated[
        bool, option("--serve", None, "Take transfer after transfer into a directory.", Heading.OUTPUT)
    ] = False,
    from_: Annotated[
        str | None,
        option(
            "--from",
            "HOST[:PORT]",
            "Ask this sender directly, and take no other's transfer. With --unicast there, it needs no multicast.",
            Heading.NETWORK,
        ),
    ] = None,
    label: Annotated[
        str | None,
        option(
            "--label",
            "TEXT",
            "What the sender calls this receiver. Unless given, the host's name.",
            Heading.NETWORK,
        ),
    ] = None,
    group: options.Group = DEFAULT_GROUP,
    interface: options.Interface = None,
    key_file: options.KeyFile = None,
    timeout: options.Timeout = None,
    transport: options.TransportName = None,
    report: options.ReportFile = None,
    log_format: options.Logs = LogFormat.TEXT,
    quiet: options.Quiet = False,
    loss: Annotated[
        str, option("--loss", "0.1", "Drop this share of the incoming datagrams, on purpose.", Heading.LOSS)
    ] = "0",
    burst: Annotated[
        float | None, option("--burst", "MEAN_LENGTH", "Drop them in bursts (Gilbert-Elliott).", Heading.LOSS)
    ] = None,
    feedback_loss: Annotated[
        str, option("--feedback-loss", "0.1", "Drop this share of the feedback.", Heading.LOSS)
    ] = "0",
    seed: Annotated[int | None, option("--seed", "N", "Seed of the artificial loss.", Heading.LOSS)] = None,
) -> int:
    """Receive a transfer: whole, in order and verified."""
    network = options.network_from(group, interface, key_file, timeout, transport)
    incoming, feedback = (
        parse_probability(loss, "--loss"),
        parse_probability(feedback_loss, "--feedback-loss"),
    )
    dropping = Loss(incoming=incoming, burst=burst, feedback=feedback, seed=seed)
    if burst is not None and not incoming:
        raise UsageError("--burst shapes the artificial loss: give --loss too")
    to_stdout = output in ("-", "/dev/stdout")
    check_writable(report, "--report", ["/dev/stdout" if to_stdout else output, key_file])
    if serve and (
        to_stdout or is_url(output) or not output or (os.path.exists(output) and not os.path.isdir(output))
    ):
        raise UsageError("--serve takes many transfers: give a directory as --output")
    if to_stdout and sys.stdout is None:
        raise UsageError("standard output is closed: pipe it to a program, or give a file as --output")
    with closing(open_display(log_format, payload_fd=1 if to_stdout else None, quiet=quiet)) as display:
        if seed is not None and not (incoming or feedback):
            display.notice(Notice("warning", "--seed has no effect without --loss or --feedback-loss"))
        how: dict[str, Any] = {
            "name": name,
            "sender": from_,
            "label": label,
            "overwrite": overwrite,
            "live": live,
            "loss": dropping,
        }
        how |= {"on_notice": display.notice, "on_progress": display.progress}
        if serve:
            stopped_by = run_until_signal(_serve(output, network, how, display, report))
        else:
            stopped_by = run_until_signal(receive(sys.stdout.buffer if to_stdout else output, network, **how))
        return conclude(display, stopped_by, serve, report)


async def _serve(
    directory: str, network: Network, how: dict[str, Any], display: Display, report: Path | None
) -> None:
    async for _ in receive_each(directory, network, **how):
        conclude(display, None, False, report)
