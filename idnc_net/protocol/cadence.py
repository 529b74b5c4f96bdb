"""How often receivers report. Each works this out from the size of its group, and the sender allows for the same."""

from __future__ import annotations

REPORTS_PER_S = 4000
"""From the whole group, at most. At some 30 µs each, they take about a tenth of one of the sender's processors."""
BULK_GAP_S = 0.01
"""Between one receiver's reports of bulk data, unless its socket would fill first."""
BULK_SERIALS = 128
"""After so many transmissions without an idle probe, a receiver takes them for bulk data."""


def turn_s(group_size: int) -> float:
    """The mean time between one receiver's reports is never shorter than this."""
    return max(1, group_size) / REPORTS_PER_S


def thinning(group_size: int, window: int) -> int:
    """The transmissions of bulk data between one receiver's reports, at least.

    A large group sends one report for eight transmissions, if a window leaves time for several rounds of repair.
    """
    return max(1, min(group_size**2 // 8, 8 * group_size, window // 8))
