"""The Python API, over real multicast on loopback."""

import asyncio
import gzip
import io
import logging
import os
import re
import sys
import threading
from contextlib import aclosing, closing
from pathlib import Path

import psutil
import pytest

import idnc_net
from idnc_net import (
    Loss,
    Network,
    Outcome,
    TransferError,
    UsageError,
    receive,
    receive_each,
    receive_stream,
    send,
)
from idnc_net.net.udp.batched import HAS_RECVMMSG
from tests.e2e.harness import PATIENCE_S, Site, own_group, payload, sha256

DATA = payload(100_000)
TRANSPORTS = ["batched", "portable"]


@pytest.fixture
def network(request):
    transport = getattr(request, "param", None)
    return Network(group=own_group(), interface="lo", transport=transport, timeout_s=PATIENCE_S)


async def collect(network, **options):
    async with receive_stream(network, **options) as incoming:
        return b"".join([chunk async for chunk in incoming]), incoming.result


async def pieces():
    for at in range(0, len(DATA), 7001):
        yield DATA[at : at + 7001]


async def endless():
    while True:
        yield DATA


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.skipif(not HAS_RECVMMSG, reason="needs the C extension")
async def test_a_receiver_with_a_small_socket_drains_it_in_a_thread(network, monkeypatch):
    monkeypatch.setattr("idnc_net.net.udp.sockets._BUFFER_BYTES", 212_992)
    data, threads = payload(12_000_000), set()

    def look(_):
        threads.update(thread.name for thread in threading.enumerate())

    sent, (copy, received) = await asyncio.gather(
        send(data, network, receivers=1, on_progress=look), collect(network, loss=Loss(incoming=0.01, seed=1))
    )
    assert copy == data and "idnc-drain" in threads
    assert sent.receivers[0].buffer_bytes == received.buffer_bytes == 2 * 212_992


@pytest.mark.parametrize("kind", ["path", "bytes", "generator", "StreamReader", "BytesIO", "half-read file"])
async def test_every_kind_of_source(network, tmp_path, kind):
    (path := tmp_path / "data").write_bytes(DATA)
    (longer := tmp_path / "longer").write_bytes(b"header" + DATA)
    reader = asyncio.StreamReader(limit=16)
    reader.feed_data(DATA), reader.feed_eof()
    with open(longer, "rb") as file:
        file.read(6)
        sources = {"path": path, "bytes": DATA, "generator": pieces(), "StreamReader": reader}
        sources |= {"BytesIO": io.BytesIO(DATA), "half-read file": file}
        sent, (data, received) = await asyncio.gather(
            send(sources[kind], network, receivers=1),
            collect(network, label="a", loss=Loss(incoming=0.1, seed=1)),
        )
    assert data == DATA
    assert (sent.status, sent.length, sent.sha256) == (0, len(DATA), sha256(DATA))
    assert [(r.name, r.outcome) for r in sent.receivers] == [("a", Outcome.VERIFIED)]
    assert (received.outcome, received.sha256) == (Outcome.VERIFIED, sha256(DATA))


async def test_into_a_path_an_open_file_and_a_named_pipe(network, tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    with open(tmp_path / "open", "wb") as file:
        file.write(b"before ")
        outputs = [receive(output, network) for output in (tmp_path / "named", file, fifo)]
        piped, _, named, *_ = await asyncio.gather(
            asyncio.to_thread(fifo.read_bytes), send(DATA, network, receivers=3), *outputs
        )
        file.write(b" after")
    assert piped == Path(named.path).read_bytes() == DATA
    assert (tmp_path / "open").read_bytes() == b"before " + DATA + b" after"


async def test_a_wrapped_file_is_refused_and_not_bypassed(network, tmp_path):
    with gzip.open(tmp_path / "data.gz", "wb") as file, pytest.raises(UsageError, match="receive_stream"):
        await receive(file, network)
    with gzip.open(tmp_path / "data.gz") as file, pytest.raises(UsageError, match="GzipFile"):
        await send(file, network)


async def test_a_source_that_raises_fails_both_sides(network):
    async def broken():
        yield b"some"
        raise LookupError("the camera is gone")

    sent, received = await asyncio.gather(
        send(broken(), network, receivers=1), collect(network), return_exceptions=True
    )
    assert isinstance(sent, LookupError)
    assert isinstance(received, TransferError) and "the camera is gone" in str(received)
    assert received.result.outcome is Outcome.FAILED


async def test_leaving_the_stream_early_tells_the_sender(network):
    async def taste():
        async with receive_stream(network) as incoming:
            return await anext(incoming)

    sent, first = await asyncio.gather(send(endless(), network, receivers=1), taste(), return_exceptions=True)
    assert first[: len(DATA)] == DATA[: len(first)]
    assert isinstance(sent, TransferError) and sent.result.receivers[0].cause == "the receiver was stopped"


async def test_receive_each_yields_transfer_after_transfer(network, tmp_path):
    async with aclosing(receive_each(tmp_path, network)) as results:
        for name in ("one", "two"):
            _, result = await asyncio.gather(
                send(name.encode(), network, name=name, receivers=1), anext(results)
            )
            assert Path(result.path).read_text() == result.name == name


class Leftovers:
    def __init__(self):
        self._threads, self._tasks, self._fds = set(threading.enumerate()), asyncio.all_tasks(), self._open()

    @staticmethod
    def _open():
        return psutil.Process().num_fds()

    async def assert_none(self):
        assert asyncio.all_tasks() <= self._tasks
        await eventually(lambda: set(threading.enumerate()) <= self._threads)
        assert self._open() <= self._fds


async def cancel(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert all(task.cancelled() for task in tasks)


@pytest.mark.parametrize("network", TRANSPORTS, indirect=True)
async def test_cancelling_at_any_early_moment_leaves_nothing(network, tmp_path):
    (path := tmp_path / "data").write_bytes(DATA)
    os.mkfifo(fifo := tmp_path / "fifo")
    leftovers = Leftovers()
    for turns in range(1, 9):
        work = [send(path, network), send(fifo, network), receive(tmp_path, network, name="none")]
        tasks = list(map(asyncio.create_task, [*work, collect(network, name="none")]))
        for _ in range(turns):
            await asyncio.sleep(0)
        await cancel(*tasks)
        await leftovers.assert_none()


@pytest.mark.parametrize("network", TRANSPORTS, indirect=True)
async def test_cancelling_mid_transfer_with_a_stalled_pipe_leaves_nothing(network, tmp_path):
    os.mkfifo(unopened := tmp_path / "fifo")
    reading, writing = os.pipe()
    with open(reading, "rb"), open(writing, "wb") as stalled:
        leftovers, seen, notices = Leftovers(), [], []
        work = [
            send(endless(), network, receivers=2),
            receive(stalled, network, on_progress=seen.append),
            receive(tmp_path, network),
            receive(unopened, network, on_notice=notices.append),
        ]
        tasks = list(map(asyncio.create_task, work))
        await eventually(lambda: seen and seen[-1].length > 1_500_000)
        assert "joined" in [notice.message for notice in notices]
        await cancel(*tasks)
        await leftovers.assert_none()


async def test_the_api_is_silent_and_sets_up_no_logging(network, capfd):
    handlers = list(logging.root.handlers)
    await asyncio.gather(send(DATA, network, receivers=1), collect(network))
    assert logging.root.handlers == handlers
    assert capfd.readouterr() == ("", "")


MANUAL = (Path(__file__).parents[2] / "docs" / "api.md").read_text()


def test_the_manual_names_all_that_is_exported():
    for name in idnc_net.__all__:
        assert getattr(idnc_net, name) and f"`{name}" in MANUAL


@pytest.mark.parametrize("number", range(MANUAL.count("```python")))
def test_the_manuals_examples_print_what_it_says(tmp_path, number):
    code, printed = re.findall(r"```python\n(.*?)```\s*```text\n(.*?)```", MANUAL, re.DOTALL)[number]
    with closing(Site(tmp_path)) as site, open(tmp_path / "out", "w") as out:
        assert 'Network(interface="lo"' in code
        code = code.replace("Network(", f"Network(group={site.group!r}, ")
        check = "import sys; assert 'structlog' not in sys.modules"
        assert site.run("example", [sys.executable, "-c", code + check], stdout=out).ends(0).log == ""
    assert (tmp_path / "out").read_text() == printed


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"policy": "ct", "alpha": 2}, ["--alpha"]),
        ({"policy": lambda situation: [0], "alpha": 1}, ["--alpha"]),
        ({"policy": "retransmit", "keep": False}, ["--no-keep"]),
        ({"policy": "retransmit"}, []),
        ({"alpha": 1, "keep": False}, []),
    ],
)
async def test_an_option_that_the_policy_ignores_is_named(network, options, named):
    notices = []
    with pytest.raises(TransferError):
        await send(DATA, network, wait_s=0.01, on_notice=notices.append, **options)
    assert [notice.message.split()[0] for notice in notices if notice.level == "warning"] == named
