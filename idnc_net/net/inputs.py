"""The source for whatever a caller gives to `send`."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncIterable, Callable, Sequence
from contextlib import closing
from functools import partial
from typing import cast

from idnc_net.errors import UsageError
from idnc_net.net.options import Network
from idnc_net.net.storage.opening import Sendable, open_source
from idnc_net.net.storage.sources import Source
from idnc_net.net.storage.stream_sources import IterableMessages
from idnc_net.net.storage.worker import Worker
from idnc_net.net.trees.source import TreeSource
from idnc_net.net.udp.media import is_url, open_udp_source
from idnc_net.protocol.events import Notice

Input = Sendable | Sequence[str | os.PathLike[str]]


async def open_any(
    source: Input, size: int | None, messages: bool, network: Network, notify: Callable[[Notice], None]
) -> Source:
    paths = _paths_in(source)
    if any(map(is_url, paths)):
        if len(paths) > 1 or size is not None:
            raise UsageError("a udp:// source has no end: send it alone, and without --size")
        return await open_udp_source(paths[0], network, notify)
    if messages:
        if (
            not isinstance(source, AsyncIterable)
            or isinstance(source, asyncio.StreamReader)
            or size is not None
        ):
            raise UsageError("messages are the items of an async iterable: give one, and no size")
        return IterableMessages(source)
    if not paths:
        return open_source(cast(Sendable, source), size)
    if len(paths) == 1 and not os.path.isdir(paths[0]):
        return open_source(paths[0], size)
    if size is not None:
        raise UsageError("--size is the length of a pipe: leave it out for a directory or several files")
    with closing(Worker()) as worker:
        return await worker.call(partial(TreeSource, paths))


def _paths_in(source: Input) -> list[str]:
    if not isinstance(source, list | tuple):
        return [os.fspath(source)] if isinstance(source, str | os.PathLike) else []
    if not source or not all(isinstance(path, str | os.PathLike) for path in source):
        raise UsageError("a list to send must hold one path or more, and nothing else")
    return list(map(os.fspath, source))
