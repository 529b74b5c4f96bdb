"""The functions behind the commands. The package exports them, and docs/api.md describes them."""

from __future__ import annotations

import asyncio
import os
import secrets
import socket
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from idnc_net.coding.policy import Chooser, Policy
from idnc_net.errors import IdncError, UsageError
from idnc_net.net.incoming import Incoming
from idnc_net.net.inputs import Input, open_any
from idnc_net.net.options import Loss, Network, check_name
from idnc_net.net.outputs import path_sink
from idnc_net.net.receiving import Receiving
from idnc_net.net.sending import Sending
from idnc_net.net.storage.pipes import descriptor_of
from idnc_net.net.storage.sinks import Sink, StreamSink
from idnc_net.net.storage.sources import Source
from idnc_net.net.udp.direct import NamedSender, find_sender
from idnc_net.net.udp.following import Follower
from idnc_net.net.udp.interfaces import header_bytes
from idnc_net.net.udp.media import is_url, open_udp_sink
from idnc_net.policies import ignored_options, load_policy
from idnc_net.protocol.events import Notice
from idnc_net.protocol.rate.controller import FLOOR_BPS
from idnc_net.protocol.results import ReceiveResult, SendResult
from idnc_net.protocol.sender.tracing import Record
from idnc_net.protocol.settings import DEFAULT_TIMEOUT_S, ReceiverSettings, SenderSettings
from idnc_net.protocol.wire.limits import MAX_RECEIVERS
from idnc_net.protocol.wire.messages import Framing

_NETWORK, _NO_LOSS = Network(), Loss()
_TRANSFERS_REMEMBERED = 1024
_SHORTEST_LATENCY_S, _LONGEST_LATENCY_S = 0.001, 30.0
# Only version 0.1.0 reads it. With the tree's own name it might fail on that directory before it is told why it cannot.
_TREE_FILENAME = "idnc-tree"


class TransferError(IdncError):
    """The transfer did not reach, verified, everyone it was meant for. `result` tells how far it came."""

    def __init__(self, result: SendResult | ReceiveResult) -> None:
        super().__init__(result.verdict)
        self.result = result


async def send(
    source: Input,
    network: Network = _NETWORK,
    *,
    receivers: int | None = None,
    wait_s: float | None = None,
    name: str | None = None,
    size: int | None = None,
    rate_bps: float | None = None,
    fixed_rate: bool = False,
    min_rate_bps: float | None = None,
    policy: str | Policy | Chooser = "mwvs",
    alpha: float | None = None,
    lockstep: bool = False,
    keep: bool | None = None,
    serve: bool = False,
    unicast: bool = False,
    latency_s: float | None = None,
    messages: bool = False,
    start: asyncio.Event | None = None,
    on_notice: Callable[[Notice], None] | None = None,
    on_progress: Callable[[SendResult], None] | None = None,
    on_trace: Callable[[Record], None] | None = None,
) -> SendResult:
    """Send a file or directory, a list of them, bytes, an open file or an async stream of bytes.

    Returns when every receiver expected has confirmed the hash, and raises TransferError otherwise.
    With `serve`, it keeps offering the source until it is cancelled.
    Setting `start` ends the wait for more receivers.
    With `unicast`, a receiver that multicast does not reach gets its own copies.
    With `messages`, each item of an async stream arrives as one, as each datagram of udp://ADDRESS:PORT does.
    With `latency_s`, what cannot arrive within that time is skipped, and no receiver holds the source back.
    With `size`, a source of any other length fails the transfer.
    """
    check_name(name)
    _check_numbers(receivers, wait_s, rate_bps, min_rate_bps)
    if fixed_rate and rate_bps is None:
        raise UsageError("--fixed-rate holds the pace of --rate: give that too, as in --rate 100M")
    _check_latency(latency_s, min_rate_bps, lockstep)
    chosen, notify = _policy(policy, alpha), on_notice or (lambda notice: None)
    if chosen.needs_kept and keep is False:
        raise UsageError(f"policy {chosen.name} needs receivers that keep XORs: leave out --no-keep")
    follower = Follower(network.group, network.interface, is_daemon=serve)
    with closing(await open_any(source, size, messages, network, notify)) as opened:
        if latency_s and opened.size is not None:
            raise UsageError(
                "--latency is for a live source, which is a pipe or udp://: leave it out for a file"
            )
        is_framed = latency_s is not None or opened.has_messages
        if serve and opened.size is None and not opened.is_endless:
            raise UsageError("--serve needs a file, since a pipe cannot be replayed: save it first")
        settings = SenderSettings(
            policy=chosen,
            name=name or opened.filename or "stdin",
            filename=_filename(opened, name, is_framed),
            size=opened.size,
            tag=opened.tag,
            attributes=opened.attributes,
            declared_size=opened.declared_size,
            blocks=opened.blocks,
            block_count=opened.block_count,
            files=opened.files,
            receivers=receivers,
            wait_s=wait_s,
            timeout_s=network.timeout_s or DEFAULT_TIMEOUT_S,
            rate_bps=rate_bps,
            fixed_rate=fixed_rate,
            min_rate_bps=min_rate_bps,
            lockstep=lockstep,
            keep=chosen.needs_kept or (not lockstep if keep is None else keep),
            serve=serve and not opened.is_endless,
            framing=Framing(opened.has_messages, latency_s) if is_framed else None,
            is_endless=opened.is_endless,
            unicast=unicast,
            secret=secrets.token_bytes(32),
            key=network.key,
            header_bytes=header_bytes(follower.group),
        )
        policy_name = policy if isinstance(policy, str) else f"object {chosen.name}"
        warnings = [
            Notice("warning", text) for text in ignored_options([policy_name], alpha=alpha, keep=keep)
        ]
        for notice in [*warnings, *opened.notices]:
            notify(notice)
        result = await Sending(opened, settings, follower, on_notice, on_progress, on_trace).run(
            network, start
        )
    if result.status:
        raise TransferError(result)
    return result


async def receive(
    output: str | os.PathLike[str] | BinaryIO,
    network: Network = _NETWORK,
    *,
    name: str | None = None,
    sender: str | None = None,
    label: str | None = None,
    overwrite: bool = False,
    live: bool = False,
    loss: Loss = _NO_LOSS,
    on_notice: Callable[[Notice], None] | None = None,
    on_progress: Callable[[ReceiveResult], None] | None = None,
) -> ReceiveResult:
    """Receive one transfer into a file, a directory, a device, an open file or udp://ADDRESS:PORT.

    Returns when it is verified, and raises TransferError otherwise.
    """
    settings, follower = _prepare_receiver(network, name, label, live or is_url(output), sender)
    named, new_sink = await _named(sender, follower), None
    sink: Sink
    if is_url(output):
        sink = await open_udp_sink(str(output), network)
    elif isinstance(output, str | os.PathLike):
        sink = path_sink(os.fspath(output), overwrite)
        if not Path(output).is_fifo():  # whose reader would take a close for the end
            new_sink = partial(path_sink, os.fspath(output), overwrite)
    else:
        sink = StreamSink(descriptor_of(output, "give a path, or use receive_stream"))
    return await _verified(
        Receiving(sink, new_sink, loss, follower, on_notice, on_progress, named), network, settings
    )


def receive_stream(
    network: Network = _NETWORK,
    *,
    name: str | None = None,
    sender: str | None = None,
    label: str | None = None,
    live: bool = False,
    loss: Loss = _NO_LOSS,
    on_notice: Callable[[Notice], None] | None = None,
    on_progress: Callable[[ReceiveResult], None] | None = None,
) -> Incoming:
    """Receive one transfer as an async iterator of its bytes, in order."""
    settings, follower = _prepare_receiver(network, name, label, live, sender)

    async def run(sink: Sink) -> ReceiveResult:
        named = await _named(sender, follower)
        return await _verified(
            Receiving(sink, None, loss, follower, on_notice, on_progress, named), network, settings
        )

    return Incoming(run)


async def receive_each(
    directory: str | os.PathLike[str],
    network: Network = _NETWORK,
    *,
    name: str | None = None,
    sender: str | None = None,
    label: str | None = None,
    overwrite: bool = False,
    live: bool = False,
    loss: Loss = _NO_LOSS,
    on_notice: Callable[[Notice], None] | None = None,
    on_progress: Callable[[ReceiveResult], None] | None = None,
) -> AsyncGenerator[ReceiveResult, None]:
    """Receive transfer after transfer into a directory, and yield the result of each, failed ones too."""
    settings, follower = _prepare_receiver(network, name, label, live, sender, is_daemon=True)
    dealt_with: deque[int] = deque(maxlen=_TRANSFERS_REMEMBERED)
    new_sink = partial(path_sink, os.path.join(directory, ""), overwrite)
    named = await _named(sender, follower)
    while True:
        receiving = Receiving(new_sink(), new_sink, loss, follower, on_notice, on_progress, named)
        result = await receiving.run(network, replace(settings, patient=True, ignored=frozenset(dealt_with)))
        if (transfer := receiving.machine.settled_transfer) is not None:
            dealt_with.append(transfer)
        yield result
        follower.look(has_peers=False)


def _filename(source: Source, name: str | None, is_framed: bool) -> str:
    if source.files is not None:
        return _TREE_FILENAME
    return (name if is_framed else None) or source.filename or name or "stdin"


def _check_latency(latency_s: float | None, min_rate_bps: float | None, lockstep: bool) -> None:
    if latency_s is None:
        return
    if not _SHORTEST_LATENCY_S <= latency_s <= _LONGEST_LATENCY_S:
        raise UsageError(
            f"--latency: {latency_s:g} s is out of range; give 1ms to 30s, with its unit, as in 120ms"
        )
    if min_rate_bps or lockstep:
        flag = "--lockstep" if lockstep else "--min-rate"
        raise UsageError(f"with --latency the sender waits for no receiver: leave out {flag}")


def _policy(policy: str | Policy | Chooser, alpha: float | None) -> Policy:
    if isinstance(policy, str):
        return load_policy(policy, alpha)
    return policy if isinstance(policy, Policy) else Policy(getattr(policy, "__name__", "custom"), policy)


def _check_numbers(
    receivers: int | None, wait_s: float | None, rate_bps: float | None, min_bps: float | None
) -> None:
    if receivers is not None and not 1 <= receivers <= MAX_RECEIVERS:
        raise UsageError(f"--receivers: {receivers} is out of range; give 1 to {MAX_RECEIVERS}")
    if wait_s is not None and not wait_s > 0:
        raise UsageError("--wait: give a time above 0")
    if rate_bps is not None and not rate_bps >= FLOOR_BPS:
        raise UsageError(f"--rate: give {FLOOR_BPS / 1000:g}k or more")
    if rate_bps and min_bps and min_bps >= rate_bps:
        raise UsageError("--min-rate must be below --rate: lower it, or raise --rate")


def _prepare_receiver(
    network: Network,
    name: str | None,
    label: str | None,
    live: bool,
    sender: str | None,
    is_daemon: bool = False,
) -> tuple[ReceiverSettings, Follower]:
    check_name(name)
    host = os.fsencode(label or socket.gethostname()).decode(errors="replace")
    settings = ReceiverSettings(host, name=name, timeout_s=network.timeout_s, live=live, key=network.key)
    return settings, Follower(network.group, network.interface, is_daemon, is_told=sender is not None)


async def _named(sender: str | None, follower: Follower) -> NamedSender | None:
    return None if sender is None else await find_sender(sender, follower.port)


async def _verified(receiving: Receiving, network: Network, settings: ReceiverSettings) -> ReceiveResult:
    result = await receiving.run(network, settings)
    if result.status:
        raise TransferError(result)
    return result
