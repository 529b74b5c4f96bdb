"""Drives a sink or a source as the daemons do."""

import os
from contextlib import asynccontextmanager

from idnc_net.net.outputs import path_sink
from idnc_net.protocol.wire.messages import Announce

PARTIAL = ".data.bin.idnc-partial-v1"


@asynccontextmanager
async def opened(output, filename="data.bin", overwrite=False, size=11, **announced):
    sink = path_sink(str(output), overwrite)
    sink.wake = lambda: None
    try:
        yield sink, await sink.open(Announce("name", filename, size, bytes(8), 1472, 500, **announced))
    finally:
        await sink.close()


async def store(*arguments, **keywords):
    async with opened(*arguments, **keywords) as (sink, output):
        sink.write(output.pass_on(b"hello world"[output.offset :]))
        await sink.commit()
    return sink


def raising(number):
    """A stand-in for a system call."""

    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


async def read_all(source):
    reader, room, data = source.reader(None), memoryview(bytearray(1000)), b""
    while count := await reader.read_into(room):
        data += room[:count]
    return data
