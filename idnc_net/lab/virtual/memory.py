"""A virtual receiver's file, as a shelf for blocks."""

from __future__ import annotations

from idnc_net.protocol.blocks.layout import Place
from idnc_net.protocol.blocks.shelf import Found, Shelf
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.messages import Announce


class MemoryShelf(Shelf):
    def __init__(self, draft: bytearray, announce: Announce) -> None:
        self._draft = draft
        del draft[announce.size or 0 :]

    def found(self, file: int) -> Found:
        return Found(len(self._draft))

    def read(self, place: Place, is_old: bool) -> Bytes:
        return self._draft[place.offset : place.offset + place.length]

    def write(self, file: int, offset: int, data: Bytes) -> None:
        self._draft += bytes(max(0, offset - len(self._draft)))
        self._draft[offset : offset + len(data)] = data

    def clear(self, place: Place) -> None:
        self.write(place.file, place.offset, bytes(place.length))
