"""The protocol's limits. No datagram can make either side allocate past them."""

from idnc_net.coding import kept

STANDARD_DATAGRAM = 1472
"""UDP payload bytes: what an MTU of 1500 leaves over IPv4."""
MAX_DATAGRAM = 8972
"""The same for jumbo frames, with an MTU of 9000."""
MIN_DATAGRAM = 548
"""The same for the 576 bytes that every IPv4 path carries."""
MAX_WINDOW = 16384
"""Packets that either side holds, 23 MB: about two round trips of 100 ms at 1 Gbit/s."""
MAX_COMBINED = 32
"""Packets in one XOR. Each costs every payload two bytes, and cliques of 200 receivers seldom need more."""
MAX_KEPT = kept.MAX_KEPT
"""Undecodable XORs that a receiver keeps: as many as in the simulator."""
MAX_KEPT_REPORTED = 16
MAX_RECEIVERS = 1000
"""Receivers at one time."""
MAX_REMEMBERED = 4000
"""Receivers in all, finished ones included. A serving sender forgets the oldest of those."""
MAX_CANDIDATES = 16
"""Transfers at which a receiver knocks at one time."""
MAX_NAME_BYTES = 255
MAX_TEXT_BYTES = 200
"""A receiver's label, or the cause of a failure."""
MAX_MESSAGE = 65_535
MAX_BLOCK_BYTES = 1 << 26
MAX_BLOCKS = 1 << 21
"""A larger file is sent as a plain stream, and a larger tree is refused."""


def window_packets(payload_bytes: int) -> int:
    """Jumbo packets get no more memory than standard ones do."""
    return MAX_WINDOW * STANDARD_DATAGRAM // max(STANDARD_DATAGRAM, payload_bytes)


def held_by_socket(buffer_packets: int, payload_bytes: int) -> int:
    """The packets that fit a socket which holds so many standard ones. Linux charges 16 KiB for a jumbo frame."""
    return max(16, buffer_packets if payload_bytes <= STANDARD_DATAGRAM else buffer_packets // 8)
