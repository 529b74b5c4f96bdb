"""How a transfer stands, while it runs and when it has ended."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from idnc_net.coding.matrix import FeedbackMatrix


class Outcome(StrEnum):
    JOINING = "joining"
    WAITING = "waiting"
    RECEIVING = "receiving"
    VERIFIED = "verified"
    FAILED = "failed"
    LOST = "lost"
    """Silent for longer than the timeout."""
    REFUSED = "refused"
    """Came too late for a pipe, and so was never expected."""
    GAPS = "gaps"
    """Reached the end of a stream that has a latency, and skipped some of it."""
    LEFT = "left"
    """A viewer that went before the end of such a stream, or of one from UDP, and so is no longer expected."""

    @property
    def is_final(self) -> bool:
        return self not in (Outcome.JOINING, Outcome.WAITING, Outcome.RECEIVING)


@dataclass(frozen=True, slots=True)
class ReceiverSummary:
    """One receiver, as the sender sees it."""

    id: str
    name: str
    address: str
    outcome: Outcome
    cause: str
    delivered_bytes: int
    resumed_bytes: int
    loss: float
    rtt_s: float
    datagram_bytes: int
    """The largest UDP payload that reaches it, or 0 if that is not known."""
    live: bool
    """It joined a running pipe, and has only what came after."""
    buffer_bytes: int = 0
    """The socket buffer that its system granted, or 0 if it does not say."""
    via: str = "multicast"
    """Or "unicast": how it is served now, or was last."""
    delay_s: float | None = None
    """Of a stream with messages or a latency: the mean time lately from the sender's input to this one's output."""
    repaired: int = 0
    skipped: int = 0
    """Packets of such a stream."""


@dataclass(frozen=True, slots=True)
class Repair:
    """One repair with the matrix that it was chosen from, for a display. Packets count from 1."""

    first: int
    """The packet in the matrix's column 0."""
    matrix: FeedbackMatrix
    receivers: Sequence[str]
    """The name of each row."""
    packets: Sequence[int]


@dataclass(frozen=True, slots=True)
class SendResult:
    name: str
    length: int | None
    sha256: str | None
    expected: int | None
    receivers: Sequence[ReceiverSummary]
    cause: str
    """Why the sender itself failed, or empty."""
    seconds: float
    passes: int
    packets: int
    """Source packets sent, over all passes."""
    transmissions: int
    coded: int
    plain_transmissions: int
    """What plain retransmission would need for `packets`, computed from the measured losses."""
    wire_bytes: int
    feedback_bytes: int
    rate_bps: float
    limiter: str | None
    """The receiver that holds the others back, if one does."""
    dropped: Mapping[str, int]
    """Datagrams ignored, by reason."""
    latest_repair: Repair | None = None
    buffer_limited: bool = False
    """A receiver's socket buffer has held the rate down."""
    files: int | None = None
    """The regular files of a tree. None for anything else."""
    unicast_bytes: int = 0
    """The part of `wire_bytes` that went to single receivers."""

    @property
    def status(self) -> int:
        """0: every receiver expected has confirmed the hash. 3: only some have. 1: none has.

        4: every one has reached the end of a stream with a latency, and some have gaps.
        """
        counted, reached = self._counted, (Outcome.VERIFIED, Outcome.GAPS)
        outcomes = {r.outcome for r in counted}
        if outcomes.isdisjoint(reached):
            return 1
        whole = sum(r.outcome in reached and not r.live for r in counted)
        if not outcomes.issubset(reached) or whole < (self.expected or 0):
            return 3
        return 4 if Outcome.GAPS in outcomes else 0

    @property
    def _counted(self) -> list[ReceiverSummary]:
        return [r for r in self.receivers if r.outcome not in (Outcome.REFUSED, Outcome.LEFT)]

    @property
    def verdict(self) -> str:
        """The outcome in one line."""
        counted = self._counted
        lacking = [r for r in counted if r.outcome is not Outcome.VERIFIED]
        total = max(len(counted), self.expected or 0)
        tally = f"{len(counted) - len(lacking)} of {total} receivers verified the transfer"
        if gapped := sum(r.outcome is Outcome.GAPS for r in counted):
            tally += f", and {gapped} reached its end with gaps"
        if not (total or self.cause) and self.sha256:
            return "the stream has ended, with no viewer left"
        if self.cause:
            return f"{self.cause} ({tally})" if counted else self.cause
        has_leavers = any(r.outcome is Outcome.LEFT for r in self.receivers)
        causes = [f"{r.name} at {r.address}: {r.cause or r.outcome}" for r in lacking[:3]]
        causes += [f"and {len(lacking) - 3} more"] * (len(lacking) > 3)
        causes += [f"{total - len(counted)} {'left or ' * has_leavers}never joined"] * (total > len(counted))
        return "; ".join([tally, *causes])


@dataclass(frozen=True, slots=True)
class ReceiveResult:
    name: str | None
    sender: str | None
    outcome: Outcome
    cause: str
    size: int | None
    """The length announced, which a pipe has only if its sender declared it."""
    length: int
    """Bytes delivered, resumed ones included."""
    resumed_bytes: int
    sha256: str | None
    """Of the bytes delivered, once they are verified."""
    live: bool
    datagram_bytes: int
    loss: float
    seconds: float
    dropped: Mapping[str, int]
    path: str | None = None
    repairs: int = 0
    """Packets of the latest pass that were decoded from an XOR, or that filled a gap."""
    buffer_bytes: int = 0
    """The socket buffer that the system granted."""
    is_pipe: bool = False
    """The source cannot be replayed, so a partial copy cannot be resumed."""
    files: int | None = None
    """The regular files of a tree, once its listing has arrived. None for anything else."""
    via: str = "multicast"
    """Or "unicast": how it is served now, or was last."""
    delay_s: float | None = None
    """Of a stream with messages or a latency: the mean delay lately, beyond that of the path itself."""
    skipped: int = 0
    """Packets that could not arrive within the latency."""

    @property
    def status(self) -> int:
        return {Outcome.VERIFIED: 0, Outcome.GAPS: 4}.get(self.outcome, 1)

    @property
    def verdict(self) -> str:
        """The outcome in one line."""
        return self.cause or self.outcome
