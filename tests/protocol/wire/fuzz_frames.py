"""Holds the C framing to its twin on seeded batches, and gives it wrong arguments: fuzz_frames.py LIBRARY SEED CASES"""

import importlib.util
import struct
import sys
from array import array
from contextlib import suppress
from random import Random
from zlib import crc32

from idnc_net.protocol.wire import frames_twin as twin
from idnc_net.protocol.wire.buffers import Batch, Train
from idnc_net.protocol.wire.messages import Coded

MODEL = twin.HEADER.pack(b"iD\x01\x01", 0, 7, 0)
WILD = [-(1 << 63), -1, 0, 1, 2, 27, 32, 33, 48, 100, 1375, 65535, 65536, 1 << 31, (1 << 63) - 1]


def encrypt(nonce, body, header):
    """A stand-in for AES-GCM, whose library is not built for the sanitizers."""
    return body[::-1] + crc32(nonce + body + header).to_bytes(16)


def decrypt(nonce, sealed, header):
    body = sealed[:-16][::-1]
    if encrypt(nonce, body, header) != sealed:
        raise LookupError
    return body


def spoil(datagram, random):
    body = bytearray(datagram[:-4])
    if random.random() < 0.5:
        body[random.randrange(len(body))] ^= 1 << random.randrange(8)
    else:
        del body[random.randrange(len(body)) :]
    return bytes(body) + random.choice([b"", datagram[-4:], crc32(body).to_bytes(4, "little")])


def ring(slots, slot_bytes):
    return (
        memoryview(bytearray(slots * slot_bytes)),
        slot_bytes,
        bytearray(slots),
        array("H", bytes(2 * slots)),
    )


def some_xor(random, seal):
    """Well framed, and often malformed within."""
    count = random.choice([0, 1, 2, 3, 32, 33])
    offsets = [random.choice([0, 1, 16383, 16384]) if random.random() < 0.05 else n for n in range(1, count)]
    body = struct.pack(f"!BH{len(offsets)}H", count, random.getrandbits(16), *offsets) + random.randbytes(9)
    body = body[: random.choice([None, None, random.randrange(len(body))])]
    header = twin.HEADER.pack(b"iD\x01\x02", 9, 7, random.choice([3, (1 << 63) - 1, (1 << 64) - 1]))
    datagram = header + (seal(header[:12], body, header) if seal else body)
    datagram += crc32(datagram).to_bytes(4, "little")
    return spoil(datagram, random) if random.random() < 0.2 else datagram


def some_datagrams(module, random, seal):
    datagrams = []
    for _ in range(random.randrange(4)):
        serial, index = (random.choice([0, 5, (1 << 32) - 3, (1 << 63) - 3]) for _ in range(2))
        size, count, at = random.choice([0, 1, 30, 63, 1375]), random.randint(1, 12), random.randrange(9)
        stride = size + random.choice([0, 7])
        payloads = random.randbytes(at + (count - 1) * stride + size), at, stride, size
        train = module.frame(MODEL, serial, index, count, payloads, seal)
        assert train == twin.frame(MODEL, serial, index, count, payloads, seal)
        datagrams += [some_xor(random, seal) for _ in range(random.randrange(3))]
        ours, theirs = ring(5, slot_bytes := size + random.randint(not size, 2)), ring(5, slot_bytes)
        module.store(ours, index, count, payloads)
        twin.store(theirs, index, count, payloads)
        indices, start = random.sample(range(index, index + 9), 3), random.randbytes(random.randrange(70))
        assert ours == theirs and module.combine(ours, indices, start) == twin.combine(theirs, indices, start)
        for datagram in Train(train, len(train) // count).datagrams():
            datagrams += [spoil(datagram, random) if random.random() < 0.2 else datagram] * (
                random.random() < 0.9
            )
    return datagrams


def with_landing(datagrams):
    """As the socket leaves them when the first payloads went into the ring."""
    batch, size, landed = Batch.of(datagrams), len(datagrams[0]) - 32, b""
    for n, datagram in enumerate(datagrams[:5]):
        if size <= 0 or len(datagram) != size + 32:
            break
        landed += datagram[28:-4]
        batch.slots[n * batch.stride + 28 : n * batch.stride + 28 + size] = bytes(size)
    return batch._replace(landed=landed, landed_size=max(0, size))


def contents(items):
    for item in items:
        if isinstance(item, bytes | Coded):
            yield item
        else:
            serial, index, count, (buffer, at, stride, size) = item
            yield serial, index, [bytes(buffer[at + n * stride :][:size]) for n in range(count)]


def misuse(module, random):
    """Whatever the numbers, nothing outside a buffer is touched."""

    def wild():
        return random.choice(WILD)

    def buffer():
        return bytearray(random.choice([MODEL, MODEL[:9], (MODEL + bytes(72)) * 14, b""]))

    cipher = random.choice([None, encrypt, decrypt, lambda *_: b"short", lambda *_: 1, 3])
    sizes = array("H", [wild() & 0xFFFF for _ in range(random.randrange(4))])
    for function, *arguments in [
        (module.frame, buffer(), 1, 2, wild(), (buffer(), wild(), wild(), wild()), cipher),
        (
            module.store,
            (buffer(), wild(), buffer(), buffer()),
            wild(),
            wild(),
            (buffer(), wild(), wild(), wild()),
        ),
        (
            module.combine,
            (buffer(), wild(), buffer()[:3], buffer()),
            [wild(), random.choice([1, None])],
            buffer(),
        ),
        (
            module.split,
            buffer(),
            cipher,
            LookupError,
            random.choice([Coded, int, 1]),
            (buffer(), wild(), sizes, buffer(), wild()),
        ),
    ]:
        with suppress(ValueError, TypeError, LookupError, OverflowError):
            function(*arguments)


def compare(module, seed, cases):
    random = Random(seed)
    for _ in range(cases):
        data, start = random.randbytes(random.randrange(400)), random.getrandbits(32)
        assert module.crc32(data, start) == crc32(data, start)
        seal, unseal = random.choice([(None, None), (encrypt, decrypt)])
        datagrams = some_datagrams(module, random, seal)
        make = with_landing if datagrams and not seal and random.random() < 0.5 else Batch.of
        ours, theirs = (
            each.split(MODEL, unseal, LookupError, Coded, make(datagrams)) for each in (module, twin)
        )
        assert list(contents(ours)) == list(contents(theirs))
        for _ in range(30):
            misuse(module, random)


if __name__ == "__main__":
    spec = importlib.util.spec_from_file_location("_frames", sys.argv[1])
    spec.loader.exec_module(built := importlib.util.module_from_spec(spec))
    compare(built, int(sys.argv[2]), int(sys.argv[3]))
    print(sys.argv[3], "cases")
