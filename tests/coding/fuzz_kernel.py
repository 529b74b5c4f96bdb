"""Seeded calls, sound and malformed, to a build of the kernel: fuzz_kernel.py LIBRARY SEED CASES."""

import contextlib
import importlib.util
import math
import random
import sys

ODD = [
    None,
    "1",
    b"1",
    -1,
    1 << 64,
    1 << 5000,
    1.5,
    math.nan,
    math.inf,
    -0.5,
    1e308,
    5e-324,
    [],
    [[]],
    {},
    0,
    1,
]


def sound_arguments(draw):
    packets = draw.choice([0, 1, 2, 7, 63, 64, 65, 128, 129, draw.randrange(1200)])
    unsent = (1 << packets) - (1 << max(0, packets - draw.choice([0, 0, 1, 32])))

    def sparse(halvings):
        bitset = (1 << packets) - 1
        for _ in range(halvings):
            bitset &= draw.getrandbits(packets)
        return bitset

    def few_of(bitset):
        members = [j for j in range(packets) if bitset >> j & 1]
        return sum(1 << j for j in draw.sample(members, min(len(members), draw.randrange(4))))

    density = draw.randrange(7)
    wants = [sparse(density) | unsent for _ in range(draw.choice([0, 1, 2, 5, draw.randrange(40)]))]
    has = [(1 << packets) - 1 & ~row & ~sparse(draw.choice([1, 5, 12])) for row in wants]
    numbers = [draw.choice([0, 0.1, draw.random(), 1 - 2**-53]) for _ in wants]
    kept = [[few_of(draw.choice([row, sparse(0)])) for _ in range(draw.randrange(6))] for row in wants]
    return packets, wants, has, numbers, kept


def spoiled(draw, value):
    if not isinstance(value, list) or not value or draw.random() < 0.1:
        return draw.choice(ODD)
    index = draw.randrange(len(value))
    replacement = draw.choice([[], [spoiled(draw, value[index])], [value[index]] * 2])
    return value[:index] + replacement + value[index + 1 :]


def check(chosen, wants, has):
    combined = sum(1 << packet for packet in set(chosen))
    assert combined.bit_count() == len(chosen)
    lacking = [combined & ~row for row in has]
    assert any(wants) == any(
        gap.bit_count() == 1 and gap & row for gap, row in zip(lacking, wants, strict=True)
    )


def one_case(kernel, draw):
    packets, wants, has, numbers, kept = sound_arguments(draw)
    calls = [
        (kernel.mwvs, [packets, wants, has, numbers, draw.choice([0, 2, 0.5, 16])]),
        (
            kernel.greedy,
            [packets, wants, has, [number * 10.0 ** draw.randrange(-320, 99) for number in numbers]],
        ),
        (kernel.plus, [packets, wants, has, numbers, kept]),
        (
            kernel.plan,
            [packets, wants, has, numbers, draw.randrange(1300), draw.randrange(9), draw.randint(1, 40)],
        ),
    ]
    for function, arguments in calls:
        result = function(*arguments)
        if function is not kernel.plan:
            check(result, wants, has)
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            function(*spoiled(draw, arguments))


if __name__ == "__main__":
    spec = importlib.util.spec_from_file_location("_kernel", sys.argv[1])
    module = importlib.util.module_from_spec(spec)
    generator, cases = random.Random(int(sys.argv[2])), int(sys.argv[3])
    for _ in range(cases):
        one_case(module, generator)
    print(cases, "cases")
