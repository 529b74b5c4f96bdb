"""Shows the policy a view of the live feedback matrix, and turns its choice into the next transmission."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from idnc_net.coding.matrix import FeedbackMatrix, bitset_of, lowest_bit, ones, rebased
from idnc_net.coding.policy import Situation
from idnc_net.errors import IdncError
from idnc_net.protocol.sender.history import History
from idnc_net.protocol.sender.row import Row
from idnc_net.protocol.settings import SenderSettings
from idnc_net.protocol.wire.limits import MAX_COMBINED

RUN_PACKETS = 128
"""With a backlog, a choice of the next new packet stands for this many. Meanwhile every receiver gathers some
losses, so that each repair serves nearly all of them."""
BULK_PACKETS = 32
"""A backlog of this many means that throughput, not one packet's delay, decides when data arrives."""

_LOCKSTEP_COLUMNS = 256
_SENT_COLUMNS = 1024  # bounds the cost of a search
_UNSENT_COLUMNS = 32
_MOST_FUTILE = 1000


class Choice(NamedTuple):
    indices: Sequence[int]
    """The packets of a repair, ascending. Empty for the next new packet."""
    targets: Sequence[tuple[Row, int]] = ()
    situation: Situation | None = None
    """What the policy saw, if it was asked. Its column 0 is packet `low`."""
    low: int = 0
    is_planned: bool = False


NEW = Choice(())


def settled_below(rows: Sequence[Row], head: int, lag: int) -> int:
    """With a backlog, a repair waits until every receiver has reported on its packet, to be combined for them all.

    A receiver that is more than `lag` packets and two runs behind the others may be dead, and is not waited for.
    """
    covered = [row.covered for row in rows]
    return min(head, max(min(covered), min(head, max(covered)) - 2 * RUN_PACKETS - lag))


class Selector:
    def __init__(self, settings: SenderSettings, history: History) -> None:
        self._policy, self._lockstep, self._keep = settings.policy, settings.lockstep, settings.keep
        self._history, self._futile = history, 0

    def choose(self, rows: Sequence[Row], head: int, unsent: int, lag: int) -> Choice | None:
        """`unsent` counts the new packets that the window admits now. None means there is nothing to send.

        A repair that is chosen must be sent next, since its targets count on that.
        """
        if self._lockstep:
            low = min(head, *(row.next for row in rows))
            unsent = max(0, min(unsent, low + _LOCKSTEP_COLUMNS - head))
            return self._ask(rows, low, head, head, unsent, presume=False)
        wanted = [row.next + lowest_bit(row.wants) for row in rows if row.wants]
        if not wanted or (unsent and self._policy.two_phase):
            return NEW if unsent else None
        low, high = min(wanted), head
        if unsent >= BULK_PACKETS:
            high = settled_below(rows, head, lag)
            if low >= high:
                return NEW
        # MWVS gives no weight to a repair that serves one receiver, whose in-order point would fall far behind.
        if high - low > 4 * RUN_PACKETS + head - high:
            unsent = 0
        high = min(high, low + _SENT_COLUMNS)
        return self._ask(rows, low, high, head, min(unsent, _UNSENT_COLUMNS), presume=self._keep)

    def _ask(
        self, rows: Sequence[Row], low: int, high: int, head: int, unsent: int, presume: bool
    ) -> Choice | None:
        sent, mask, wants, has = high - low, ones(high - low), [], []
        for row in rows:  # the usual row needs no call, since this runs for every row and every repair
            wants.append(wanted := row.wants and rebased(row.wants, row.next, low) & mask)
            has.append(mask ^ wanted if presume and row.start <= low else row.has_between(low, high, presume))
        if unsent:
            new = ones(unsent) << sent
            wants = [old | new if row.start <= head else old for old, row in zip(wants, rows, strict=True)]
        if not any(wants):
            return NEW if unsent else None
        matrix = FeedbackMatrix(sent + unsent, wants, has)
        kept = [self._kept(row, low, high) for row in rows] if self._policy.needs_kept else ()
        situation = Situation(
            matrix, [row.erasure for row in rows], sent, [row.unusable for row in rows], kept
        )
        packets = self._policy.pick(situation)[:MAX_COMBINED]
        if max(packets) >= sent:
            return Choice((), (), situation, low)
        targets = [(rows[receiver], low + packet) for receiver, packet in matrix.targets(packets).items()]
        for row, index in targets:
            row.target(self._history.serial, index)
        self._futile = 0 if targets else self._futile + 1
        if self._futile >= _MOST_FUTILE:
            problem = f"chose {_MOST_FUTILE:,} XORs in a row that no receiver can decode"
            raise IdncError(f"policy {self._policy.name} {problem}: test it with `idnc simulate`")
        return Choice(sorted(low + packet for packet in packets), targets, situation, low)

    def _kept(self, row: Row, low: int, high: int) -> list[int]:
        """The XORs that a receiver keeps and whose unknown packets are all in view."""
        kept = []
        for sent in filter(None, map(self._history.find, row.kept)):
            unknown = [index for index in sent.repaired if not row.holds(index)]
            if len(unknown) > 1 and low <= unknown[0] and unknown[-1] < high:
                kept.append(bitset_of(index - low for index in unknown))
        return kept
