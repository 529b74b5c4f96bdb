"""What one pass of a file or tree carries, and where in its stream each receiver begins."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import reduce
from operator import attrgetter, or_

from idnc_net.protocol import hashing
from idnc_net.protocol.blocks.composer import Mark, Plan
from idnc_net.protocol.blocks.wants import LACKING, Wants
from idnc_net.protocol.sender.roster import Member
from idnc_net.protocol.settings import SenderSettings

_POSITION = attrgetter("position")
_SLACK_MARKS = 1024  # dropping the front of a list moves the rest, so it is done in steps


class Cargo:
    def __init__(self, settings: SenderSettings, waiting: Sequence[Member]) -> None:
        """A pass has one hash for its blocks, so a receiver that uses the other is left for the next."""
        kinds = [member.uses_blake3 for member in waiting if member.stores_blocks]
        uses_blake3 = kinds[0] if kinds else hashing.blake3 is not None
        self.members = [m for m in waiting if not m.stores_blocks or m.uses_blake3 == uses_blake3]
        self._size, blocks = settings.size or 0, settings.blocks
        self._block_bytes = blocks.block_bytes if blocks else 0
        self._carried_before: dict[Member, int] = {}
        # Lockstep is for experiments, which count the packets of the file itself.
        is_plain = settings.lockstep or not all(m.status and m.status.reads_records for m in self.members)
        if blocks is None or (is_plain and not blocks.is_tree):
            self.plan = Plan(Wants(b""), uses_blake3, plain_from=min(map(self._offset_of, self.members)))
            return
        distinct = {member.wants for member in self.members if member.wants}
        if in_order := [member.resume_at or 0 for member in self.members if not member.stores_blocks]:
            distinct.add(Wants.all_from(min(in_order) // self._block_bytes, settings.block_count))
        wants = reduce(or_, distinct)
        self.plan = Plan(wants, uses_blake3, listings_asked=wants.listing)

    @property
    def has_records(self) -> bool:
        return self.plan.plain_from is None

    @property
    def first_position(self) -> int:
        return self.plan.plain_from or 0

    @property
    def description(self) -> str:
        """For the log."""
        wants = self.plan.wants
        if not self.has_records or any(need in wants.needs for need in (LACKING, LACKING + 1)):
            return "data"
        return "the listing" if wants.listing else "hashes"

    def board(self, member: Member) -> int:
        """One of `members` begins at this position in the stream."""
        if self.has_records:
            self._carried_before[member] = 0
            return 0
        member.resume_at = self._offset_of(member)
        self._carried_before[member] = member.resume_at - self.first_position
        return member.resume_at

    def board_late(self, member: Member, position: int) -> int | None:
        """The first place from this position on at which a latecomer can begin, if anything of use is to come."""
        plan, wants = self.plan, member.wants
        if wants is None or member.uses_blake3 != plan.uses_blake3:
            return None
        if (at := bisect_left(plan.marks, position, key=_POSITION)) == len(plan.marks):
            return None
        mark = plan.marks[at]
        if not (wants.listing or wants.needs[mark.block :].strip(b"\0")):
            return None
        plan.wants |= wants
        plan.listings_asked += wants.listing
        member.resume_at, self._carried_before[member] = mark.position, mark.carried_bytes
        return mark.position

    def progress(self, member: Member, position: int) -> int:
        """The bytes that a receiver holds once it has the stream up to here.

        For one that stores blocks it is an estimate, too high if the pass carries blocks that it has already.
        """
        assert member.status
        if not (self.has_records or member.stores_blocks):
            return position
        at = bisect_right(self.plan.marks, position, key=_POSITION)
        mark = self.plan.marks[at - 1] if at else Mark(0, 0, 0)
        if not member.stores_blocks:
            return min(self._size, max(member.resume_at or 0, mark.block * self._block_bytes))
        return min(
            self._size, member.status.length + max(0, mark.carried_bytes - self._carried_before[member])
        )

    def release(self, position: int) -> None:
        """Every receiver is past this position."""
        if (count := bisect_right(self.plan.marks, position, key=_POSITION) - 1) >= _SLACK_MARKS:
            del self.plan.marks[:count]

    def _offset_of(self, member: Member) -> int:
        """In the file, of the first byte that it needs."""
        if member.wants is None:
            return member.resume_at or 0
        return min(self._size, member.wants.first_block * self._block_bytes)
