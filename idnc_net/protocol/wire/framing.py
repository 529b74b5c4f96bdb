"""The five bytes that begin each packet of a stream which has messages or a latency."""

from struct import Struct

FRAME = Struct("!BI")
"""Flags, and the microsecond at which the sender read it, by the sender's own clock and modulo `STAMP_WRAP`."""
FIRST, LAST = 1, 2
"""Of the packets of one message."""
STAMP_WRAP = 1 << 32

CELL_BYTES = 188
"""Of MPEG-TS. A pipe is cut between cells where it can be, so that a skip leaves the others whole."""
