"""Sparse files: finding holes, and leaving them."""

from __future__ import annotations

import errno
import os

from idnc_net.net.storage.readback import write_at
from idnc_net.protocol.blocks.layout import Place

_STAT_BLOCK_BYTES = 512


def allocated_bytes(about: os.stat_result) -> int:
    """What a file takes on its disk, but no more than its size."""
    return min(about.st_size, about.st_blocks * _STAT_BLOCK_BYTES)


def is_hole(fd: int, offset: int, length: int) -> bool:
    """False where the system cannot tell. It moves the descriptor's position."""
    try:
        return hasattr(os, "SEEK_DATA") and os.lseek(fd, offset, os.SEEK_DATA) >= offset + length
    except OSError as error:
        return error.errno == errno.ENXIO  # nothing but a hole up to the end


def clear_draft(fd: int, place: Place, written_bytes: int) -> None:
    """Only what has been written needs zeros. The rest stays a hole."""
    length = min(place.length, written_bytes - place.offset)
    if length > 0 and not is_hole(fd, place.offset, length):
        write_at(fd, bytes(length), place.offset)
