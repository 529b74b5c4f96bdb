"""Holds the C intake to its twin on seeded traffic, and gives it wrong arguments: fuzz_intake.py LIBRARY SEED CASES"""

import importlib.util
import sys
from array import array
from contextlib import suppress
from random import Random
from types import SimpleNamespace

from idnc_net.protocol.receiver import intake_twin as twin
from idnc_net.protocol.ring import Ring
from idnc_net.protocol.wire.messages import Coded, Malformed

STATE = [name for name in vars(twin.Intake(Ring(1, 1), 0, 1, True, 0, Malformed)) if name[0] != "_"]
WILD = [
    -1,
    0,
    1,
    2,
    33,
    16384,
    65535,
    65536,
    (1 << 63) - 1,
    1 << 63,
    (1 << 64) - 1,
    1 << 64,
    None,
    b"",
    (1, 2),
]


def some_call(random, intake, slot_bytes):
    """Mostly near where the window and the serials are. Payloads need not agree, since the twins must even so."""
    far = random.random() < 0.02
    serial = intake.serial + random.choice([-5000, -4096, 4095, 9000] if far else [-9, -1, 0, 0, 0, 0, 1, 3])
    index = random.choice([intake.head, intake.next, intake.next + random.randint(-9, intake.window + 3)])
    serial, index = min(max(0, serial), (1 << 63) - 99), max(0, index)
    size = random.choice([slot_bytes] * 6 + [0, 1, slot_bytes - 1, slot_bytes + 1])
    now, dice = intake.newest_at + random.random(), random.random()
    if dice < 0.4:
        count = random.choice([1, 1, 1, 2, 20])
        payloads = random.randbytes(3 + count * (size + 1)), 3, size + 1, size
        return "take_in", (serial, (1 << 64) - 1 if far else index, count, payloads), now
    if dice < 0.75:
        reach = random.choice([3, 8, 40, 16384])
        offsets = random.sample(range(1, reach), min(reach - 1, random.choice([1, 1, 2, 31])))
        first, length = max(0, index - random.randrange(6)), random.choice([0, slot_bytes, 1])
        return (
            "take_in",
            Coded(serial, [first, *(first + n for n in offsets)], length, random.randbytes(size)),
            now,
        )
    if intake.delivered < intake.next and dice < 0.87:
        return "take", random.choice([1, 2, 1024])
    return random.choice(
        [
            *[("release", index)] * 4,
            ("note_sent", serial),
            ("learn", index, random.randbytes(size)),
            ("skip_to", (1 << 64) - 1 if far else index),
        ]
    )


def outcome(intake, name, *arguments):
    try:
        result = getattr(intake, name)(*arguments)
    except Malformed as error:
        result = error.reason
    return result, [getattr(intake, field) for field in STATE if field != "ring"]


def compare(module, random):
    window, slot_bytes, keep = (
        random.choice([1, 7, 50, 16384]),
        random.choice([2, 3, 70]),
        random.random() < 0.8,
    )
    start = random.choice([0, 32760, (1 << 63) - 20])
    both = [
        each.Intake(Ring(window + 3, slot_bytes), start, window, keep, 0, Malformed)
        for each in (module, twin)
    ]
    for _ in range(100):
        call = some_call(random, both[1], slot_bytes)
        assert outcome(both[0], *call) == outcome(both[1], *call), call
        if random.random() < 0.2:
            for intake in both:
                intake.gap, intake.usual_silence_s = False, 0.5
    return both[0].repairs


def misuse(module, random):
    """Whatever the arguments, nothing outside a buffer is touched."""

    def wild():
        return random.choice(WILD)

    def mostly(usual):
        return usual if random.random() < 0.8 else wild()

    parts = memoryview(bytearray(40)), mostly(8), bytearray(5), array("H", [9999] * random.choice([4, 5, 5]))
    with suppress(ValueError, TypeError, OverflowError):
        intake = module.Intake(SimpleNamespace(parts=parts), mostly(0), mostly(5), True, 0, Malformed)
        parts[2][:] = random.randbytes(5)
        for serial in range(30):
            run = (
                mostly(serial),
                mostly(intake.head),
                mostly(1),
                mostly((bytes(9), mostly(0), mostly(8), mostly(8))),
            )
            indices = [
                mostly(intake.next + random.randrange(3)) for _ in range(random.choice([0, 1, 2, 2, 33]))
            ]
            coded = Coded(mostly(serial), mostly(indices), mostly(0), mostly(bytes(8)))
            name = random.choice(["take", "release", "skip_to", "note_sent"])
            calls = [("take_in", mostly(run), 0), ("take_in", coded, mostly(0)), (name, wild())]
            with suppress(ValueError, TypeError, OverflowError, Malformed):
                outcome(intake, *random.choice([*calls, ("learn", wild(), mostly(b"a"))]))


if __name__ == "__main__":
    spec = importlib.util.spec_from_file_location("_intake", sys.argv[1])
    spec.loader.exec_module(built := importlib.util.module_from_spec(spec))
    generator, cases = Random(int(sys.argv[2])), int(sys.argv[3])
    assert sum(compare(built, generator) for _ in range(cases)) > cases
    for _ in range(5 * cases):
        misuse(built, generator)
    print(cases, "cases")
