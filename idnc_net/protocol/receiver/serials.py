"""Which transmissions have arrived. native/serials.h does the same in C."""

from __future__ import annotations

from idnc_net.coding.matrix import ones

_REMEMBERED = 4096  # serials, against duplicates and replays
_REMEMBERED_MASK = ones(_REMEMBERED)


class Serials:
    def __init__(self, now: float) -> None:
        self.serial = self.first_serial = 0
        """All from the first to below the other have been sent, to this receiver's knowledge."""
        self.received = self.gaps = 0
        self.gap = False
        """A transmission was lost since this was cleared, and may have held a packet that is needed."""
        self.after_newest, self.newest_at = 0, now
        self.usual_silence_s, self.alert_until = 0.0, now
        """After a silence longer than the one, the other lies as long again ahead."""
        self._has_begun, self._unseen = False, 0
        """Bit j: serial `after_newest - 1 - j` has not arrived."""

    def note_sent(self, serial: int, /) -> None:
        """A probe has said that all below it have been."""
        self._advance(serial, serial)

    def _saw(self, serial: int, count: int, arrived: float) -> bool:
        """Returns whether any of these consecutive transmissions is new."""
        after, late = serial + count, 0
        if serial < self.after_newest:
            old = min(after, self.after_newest)
            late = self._unseen & (ones(old - serial) << min(self.after_newest - old, _REMEMBERED))
            self._unseen, self.received, serial = self._unseen ^ late, self.received + late.bit_count(), old
        if serial == after:
            return bool(late)
        skipped = min(_REMEMBERED, serial - self.after_newest)
        self._unseen = (((self._unseen + 1) << skipped) - 1) << (after - serial) & _REMEMBERED_MASK
        if (silence_s := arrived - self.newest_at) > self.usual_silence_s:
            self.alert_until = arrived + silence_s
        self.after_newest, self.newest_at = after, arrived
        self.received += after - serial
        self._advance(serial, after)
        return True

    def _advance(self, serial: int, after: int) -> None:
        if not self._has_begun:
            self.first_serial = self.serial = serial
            self._has_begun = self.gap = True
        if serial > self.serial:
            self.gaps, self.gap = self.gaps + 1, True
        self.serial = max(self.serial, after)
