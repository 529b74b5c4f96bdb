"""A receiver's result, most of which its link, its output and its latest pass tell."""

from __future__ import annotations

from typing import NamedTuple

from idnc_net.protocol.receiver.link import Link
from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.tether import Tether
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.results import Outcome, ReceiveResult
from idnc_net.text import printable


class Facts(NamedTuple):
    """The fields of a result that the machine and its driver know."""

    outcome: Outcome
    cause: str
    seconds: float
    dropped: dict[str, int]
    buffer_bytes: int
    path: str | None


def summarize(
    link: Link | None,
    output: Output | BlockOutput,
    reception: Reception | None,
    tether: Tether,
    facts: Facts,
) -> ReceiveResult:
    tally, offer = reception.tally if reception else None, tether.offer
    return ReceiveResult(
        name=printable(link.announce.name) if link else None,
        sender=link.address.host if link else None,
        **facts._asdict(),
        size=link.announce.length if link else None,
        is_pipe=link is not None and link.announce.size is None,
        length=output.offset - (output.live_from or 0),
        resumed_bytes=output.resumed_bytes,
        sha256=output.sha256.hex() if facts.outcome is Outcome.VERIFIED and output.sha256 else None,
        live=output.live_from is not None,
        datagram_bytes=link.datagram_bytes if link else 0,
        loss=reception.reporter.loss(offer.unaddressed if offer else 0) if reception else 0.0,
        repairs=reception.intake.repairs if reception else 0,
        delay_s=tally.wait_us / 1e6 if tally else None,
        skipped=output.skipped,
        via="unicast" if tether.is_direct or (reception and tether.has_never_heard) else "multicast",
        files=output.assembler.files if isinstance(output, BlockOutput) else None,
    )
