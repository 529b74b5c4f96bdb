"""Sends seeded datagrams over loopback, which the C receive must give back whole: fuzz_mmsg.py LIBRARY SEED CASES"""

import importlib.util
import mmap
import os
import select
import socket
import sys
import threading
import time
from contextlib import suppress
from random import Random

from idnc_net.protocol.wire.buffers import Batch

SLOTS = 1024


def loopback_socket():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    return sock


def drain_once(module, sock, reservoir, filled_fd):
    stop_fd = os.eventfd(0)
    thread = threading.Thread(target=module.drain, args=(sock.fileno(), reservoir, filled_fd, stop_fd))
    thread.start()
    while select.select([sock], [], [], 0)[0]:
        time.sleep(0.0002)
    os.eventfd_write(stop_fd, 1)
    thread.join()
    os.close(stop_fd)


def check(module, random, sock, sources, fd, reservoir):
    """`fd` is the socket's, or the one that the thread signals which fills the reservoir."""
    stride, payload, index = random.choice([64, 200]), random.choice([0, 1, 32]), random.getrandbits(62)
    sent = []
    for n in range(random.choice([0, 1, 8, 9, 40])):
        expected = b"iD\x01\x01" + bytes(16) + (index + n).to_bytes(8) + random.randbytes(payload + 4)
        is_odd = random.random() < 0.1
        sent.append(random.randbytes(random.choice([0, 27, 28, 29, 64, 300, 9500])) if is_odd else expected)
        sources[random.random() < 0.1].sendto(sent[-1], sock.getsockname())
    slots, sizes = bytearray(SLOTS * stride), memoryview(bytearray(2 * SLOTS)).cast("H")
    landing = bytearray(random.choice([0, 5 * payload + 3, 2000 * payload]))
    sound = [fd, reservoir, slots, stride, sizes, bytes, Batch, (landing, payload, index)]
    for place, wrong in [
        (1, mmap.mmap(-1, 4096)),
        (3, random.choice([-1, 1 << 40, stride + 1])),
        (7, (landing, random.choice([-1, stride - 31]), index)),
    ]:
        with suppress(ValueError):
            module.receive(*sound[:place], wrong, *sound[place + 1 :])
            raise AssertionError(f"{wrong} was taken")
    if len(reservoir):
        drain_once(module, sock, reservoir, fd)
    arrivals, count = module.receive(*sound)
    got, landed = [], 0
    for _, batch, _ in arrivals:
        for n, size in enumerate(batch.sizes):
            got.append(batch.slots[n * stride :][:size])
            if in_place := batch.landed[n * payload :][:payload]:
                got[-1][28:-4], landed = in_place, landed + 1
    assert (got, count) == ([datagram[:stride] for datagram in sent], len(sent))
    return landed


if __name__ == "__main__":
    spec = importlib.util.spec_from_file_location("_mmsg", sys.argv[1])
    spec.loader.exec_module(built := importlib.util.module_from_spec(spec))
    random = Random(int(sys.argv[2]))
    with loopback_socket() as sock, loopback_socket() as one, loopback_socket() as other:
        # The second is about the smallest reservoir, so that a long run goes round it.
        for way in (sock.fileno(), bytearray()), (os.eventfd(0, os.EFD_NONBLOCK), mmap.mmap(-1, 1_750_000)):
            assert sum(check(built, random, sock, (one, other), *way) for _ in range(int(sys.argv[3]))) > 0
    print(sys.argv[3], "cases")
