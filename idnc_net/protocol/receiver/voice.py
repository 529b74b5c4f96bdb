"""How a receiver speaks: its id, the numbers of its datagrams, and when its STATUS is next repeated."""

from __future__ import annotations

import hashlib

from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.settings import ReceiverSettings
from idnc_net.protocol.wire.codec import Codec
from idnc_net.protocol.wire.messages import Feedback, Phase, Status

_FIRST_REPEAT_S = 0.06


class Voice:
    def __init__(self, receiver: int, now: float) -> None:
        self.id, self._number = receiver, 0
        self.speak_up(now)

    def speak_up(self, now: float) -> None:
        self.status_at, self._repeat_s = now, _FIRST_REPEAT_S

    def back_off(self, now: float, heartbeat_s: float, factor: float) -> None:
        self.status_at = now + min(heartbeat_s, self._repeat_s)
        self._repeat_s = min(heartbeat_s, self._repeat_s * factor)

    def change_id(self) -> None:
        """To one that no order has named, so that no recording can answer its knocks."""
        self.id = int.from_bytes(hashlib.sha256(self.id.to_bytes(8)).digest()[:8])

    def pack(self, codec: Codec, message: Feedback) -> bytes:
        self._number += 1
        return codec.pack(message, self._number, self.id)


def status_of(
    settings: ReceiverSettings,
    output: Output | BlockOutput,
    order: int,
    phase: Phase,
    datagram_bytes: int,
    cause: str,
) -> Status:
    return Status(
        order=order,
        phase=phase,
        identity=settings.identity,
        label=settings.label,
        live=settings.live,
        datagram_bytes=datagram_bytes,
        buffer_packets=settings.buffer_packets,
        length=output.offset,
        digest=output.digest,
        cause=cause,
        uses_blake3=output.uses_blake3,
        buffer_bytes=settings.buffer_bytes,
        is_pinned=bool(settings.senders),
        reads_records=settings.reads_records,
        holding=output.holding(datagram_bytes * (phase is Phase.READY))
        if isinstance(output, BlockOutput)
        else None,
    )
