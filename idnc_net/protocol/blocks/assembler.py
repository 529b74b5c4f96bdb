"""Puts a copy together from the records of any passes, and from the blocks that its output holds already.

Nothing but hashes says what an output holds, so no note of progress is stored that a crash could make wrong.
Invariant: a block is HELD once its bytes are in the draft or in the old file, and its digest in the table is theirs.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable
from typing import NamedTuple

from idnc_net.protocol.blocks.layout import (
    DIGEST_BYTES,
    Layout,
    Place,
    digest_at,
    digest_of,
    digest_of_zeros,
    is_zero,
    new_hasher,
)
from idnc_net.protocol.blocks.listing import BadListing, unpack_listing
from idnc_net.protocol.blocks.listing import Kind as EntryKind
from idnc_net.protocol.blocks.records import BadRecord, Kind, Piece, PlainRecords, Records, Seal
from idnc_net.protocol.blocks.shelf import Shelf
from idnc_net.protocol.blocks.wants import HELD, LACKING, UNSURE, Wants
from idnc_net.protocol.hashing import Hasher
from idnc_net.protocol.wire.buffers import Bytes
from idnc_net.protocol.wire.limits import MAX_BLOCKS
from idnc_net.protocol.wire.messages import Blocks

# A disk is compared as a whole only if some of a sample is the source's, since reading it all takes as long as
# writing it. The sample misses a disk that has 3% of the source once in 50 times.
_SAMPLE_BLOCKS, _SAMPLED_FROM_BLOCKS, _ENOUGH_MISSES = 128, 2048, 4


class Stock(NamedTuple):
    """Where a receiver stands between two passes."""

    wants: bytes
    """Packed."""
    seal: Seal | None = None
    """Set if the copy is complete and verified."""
    is_wrong: bool = False
    """Twice it was complete and did not verify."""
    warning: str = ""


class Assembler:
    def __init__(self, blocks: Blocks, size: int, shelf: Shelf, uses_blake3: bool) -> None:
        self.held_bytes = self.found_bytes = 0
        self.files: int | None = None
        """Of a tree, once its listing is known."""
        self._size, self._shelf, self._uses_blake3 = size, shelf, uses_blake3
        self._layout, self._listing = Layout([], blocks.block_bytes), b""
        self._records: Records | PlainRecords = Records()
        self._seal: Seal | None = None
        self._hasher: Hasher | None = None
        self._gathered: bytearray | None = None
        """Of the block that is arriving: its hash if it is wanted, and its bytes if it may be there already."""
        self._is_arranged = self._has_doubted = False
        if not blocks.is_tree:
            self._arrange([size], [0])

    @property
    def is_complete(self) -> bool:
        return self._seal is not None and self._is_arranged and self.held_bytes == self._size

    def begin(self, plain_from: int | None) -> None:
        """A new stream: of records, or else of a single file's bytes from this offset on."""
        self._hasher, block_bytes = None, self._layout.block_bytes
        self._records = Records() if plain_from is None else PlainRecords(plain_from, self._size, block_bytes)

    def feed(self, chunk: memoryview, is_unwanted: Callable[[], bool] = lambda: False) -> None:
        """A few hashes can take minutes to compare, so it asks now and then whether it should give up."""
        for piece in self._records.pieces(chunk):
            if is_unwanted():
                return
            if piece.kind == Kind.LISTING and not self._is_arranged:
                self._on_listing(bytes(piece.body))
            elif piece.kind == Kind.SEAL:
                self._seal = Seal(bytes(piece.body[:DIGEST_BYTES]), bytes(piece.body[digest_at(1)]))
            elif piece.kind in (Kind.DATA, Kind.ZEROS, Kind.HASH) and self._is_arranged:
                if piece.block >= self._layout.count:
                    raise BadRecord
                if self._needs[piece.block]:
                    self._on_block(piece, self._layout.place(piece.block))

    def take_stock(self, seal: Seal | None) -> Stock:
        """At the end of a pass, with the seal that the end has brought."""
        seal, self._seal, warning = seal or self._seal, None, ""
        if not self._is_arranged:
            return Stock(Wants(b"", listing=True).pack())
        if seal and self.held_bytes == self._size:
            if seal.root == digest_of(self._uses_blake3, self._listing, self._digests):
                return Stock(Wants(b"", seal=True).pack(), seal, warning=self._tell_of_draft())
            if self._has_doubted:
                return Stock(b"", is_wrong=True)
            self._has_doubted, warning = True, "the copy differs from the source: comparing it block by block"
            self._survey()
        self._shelf.check_room()
        return Stock(self._wants().pack(), warning=warning or self._tell_of_draft())

    def complete(self) -> None:
        """Once it is verified: give each file that changes the blocks that it shares with the old one."""
        for file in self._files:
            if self._is_changed[file] and (self._borrowed[file] or not self._layout.sizes[file]):
                for block in self._layout.blocks_of(file):
                    if self._is_old[block]:
                        self._copy_old(block, self._layout.place(block))
                self._shelf.finish(file)

    def is_intact(self) -> bool:
        """After `complete`: whether the drafts still hold what was written, as far as reading them can tell."""
        return all(
            self._has(self._layout.place(block), False, self._digests[digest_at(block)])
            for file in self._files
            if self._is_changed[file]
            for block in self._layout.blocks_of(file)
        )

    def _on_listing(self, listing: bytes) -> None:
        entries = unpack_listing(listing)
        block_bytes = self._layout.block_bytes
        if sum(entry.size for entry in entries) != self._size:
            raise BadListing("its files do not add up to the size that was announced")
        if sum(-(-entry.size // block_bytes) for entry in entries) > MAX_BLOCKS:
            raise BadListing(f"it has more than {MAX_BLOCKS:,} blocks")
        self._shelf.arrange(entries)
        files = [index for index, entry in enumerate(entries) if entry.kind is EntryKind.FILE]
        self._listing, self.files = listing, len(files)
        self._arrange([entry.size for entry in entries], files)

    def _arrange(self, sizes: Iterable[int], files: Iterable[int]) -> None:
        self._layout, self._files = Layout(sizes, self._layout.block_bytes), array("I", files)
        self._digests = bytearray(self._layout.count * DIGEST_BYTES)
        self._is_changed = bytearray(len(self._layout.sizes))
        self._survey()
        self._shelf.check_room()
        self._is_arranged = True

    def _survey(self) -> None:
        """Begin from the lengths of what the output holds."""
        layout, size = self._layout, self._layout.block_bytes
        self.held_bytes = self.found_bytes = self._hits = self._misses = 0
        self._needs, self._is_old = bytearray([LACKING]) * layout.count, bytearray(layout.count)
        self._left, self._borrowed = array("I", [0]) * len(layout.sizes), bytearray(len(layout.sizes))
        self._cuts: dict[int, int] = {}
        """A draft seldom ends with a block. By block, the bytes that it has of its last."""
        self._has_only_drafts = not self._shelf.is_in_place and not self._has_doubted
        for file in self._files:
            (draft_bytes, old_bytes), blocks = self._shelf.found(file), layout.blocks_of(file)
            longest = max(draft_bytes, old_bytes or 0)
            unsure = len(blocks) if longest >= layout.sizes[file] else longest // size
            self._needs[blocks.start : blocks.start + unsure] = bytes([UNSURE]) * unsure
            self._left[file] = len(blocks)
            if draft_bytes % size and draft_bytes < layout.sizes[file]:
                self._cuts[blocks.start + draft_bytes // size] = draft_bytes % size
            self._has_only_drafts &= not old_bytes
            if old_bytes != layout.sizes[file]:
                self._change(file)
        is_sampled = (
            self._shelf.is_in_place and layout.count >= _SAMPLED_FROM_BLOCKS and not self._has_doubted
        )
        self._sample = range(0, layout.count if is_sampled else 0, max(1, layout.count // _SAMPLE_BLOCKS) | 1)

    def _wants(self) -> Wants:
        if unsure := [block for block in self._sample if self._needs[block] == UNSURE]:
            needs = bytearray(self._layout.count)
            for block in unsure:
                needs[block] = UNSURE
            return Wants(bytes(needs))
        if self._sample and not self._hits and self._misses >= _ENOUGH_MISSES:
            self._needs = self._needs.replace(bytes([UNSURE]), bytes([LACKING]))
        return Wants(bytes(self._needs), seal=True)

    def _tell_of_draft(self) -> str:
        if not self._has_only_drafts or self._hits or not self._misses or UNSURE in self._needs:
            return ""
        self._has_only_drafts = False
        return "the partial copy is not of this source: starting over"

    def _on_block(self, piece: Piece, place: Place) -> None:
        block, is_unsure = piece.block, self._needs[piece.block] == UNSURE
        if piece.kind == Kind.DATA:
            self._on_data(piece, place)
        elif piece.kind == Kind.ZEROS:
            digest = digest_of_zeros(self._uses_blake3, place.length)
            if not (is_unsure and self._find(block, place, digest)):
                self._change(place.file)
                self._shelf.clear(place)
            self._hold(block, place, digest)
        elif is_unsure and self._find_data(block, place, bytes(piece.body)):
            self._hold(block, place, bytes(piece.body))
        elif is_unsure:
            self._needs[block] = LACKING
            self._change(place.file)

    def _on_data(self, piece: Piece, place: Place) -> None:
        block, shelf = piece.block, self._shelf
        if piece.length != place.length:
            raise BadRecord
        if not piece.at:
            self._hasher = new_hasher(self._uses_blake3)
            may_be_there = (self._needs[block] == UNSURE or block in self._cuts) and not shelf.is_in_place
            self._gathered = bytearray() if may_be_there else None
        if self._hasher is None:
            return
        self._hasher.update(piece.body)
        if self._gathered is None:
            self._write(place._replace(offset=place.offset + piece.at, length=len(piece.body)), piece.body)
        else:
            self._gathered += piece.body
        if piece.at + len(piece.body) == place.length:
            digest, self._hasher = self._hasher.digest(), None
            if self._gathered and not self._find_data(block, place, digest):
                self._replace(place, self._gathered, self._cuts.pop(block, 0))
            self._hold(block, place, digest)

    def _replace(self, place: Place, data: bytearray, cut: int) -> None:
        if cut and bytes(self._shelf.read(place._replace(length=cut), False)) == data[:cut]:
            self.found_bytes += cut
        self._write(place, data)

    def _write(self, place: Place, data: Bytes) -> None:
        self._change(place.file)
        if is_zero(data):
            self._shelf.clear(place)
        else:
            self._shelf.write(place.file, place.offset, data)

    def _find_data(self, block: int, place: Place, digest: bytes) -> bool:
        """Zeros are found anywhere, so only other blocks show whether an output is akin to the source."""
        is_found = self._find(block, place, digest)
        self._hits += is_found
        self._misses += not is_found and self._needs[block] == UNSURE
        return is_found

    def _find(self, block: int, place: Place, digest: bytes) -> bool:
        (draft_bytes, old_bytes), end = self._shelf.found(place.file), place.offset + place.length
        if end <= (old_bytes or 0) and self._has(place, True, digest):
            self._is_old[block] = self._borrowed[place.file] = True
        elif end <= draft_bytes and self._has(place, False, digest):
            self._change(place.file)
        else:
            return False
        self.found_bytes += place.length
        return True

    def _has(self, place: Place, is_old: bool, digest: Bytes) -> bool:
        data = self._shelf.read(place, is_old)
        return len(data) == place.length and digest_of(self._uses_blake3, data) == digest

    def _hold(self, block: int, place: Place, digest: bytes) -> None:
        self._digests[digest_at(block)], self._needs[block] = digest, HELD
        self._left[place.file] -= 1
        if not (self._left[place.file] or self._borrowed[place.file]):
            self._shelf.finish(place.file)
        self.held_bytes += place.length

    def _change(self, file: int) -> None:
        if not self._is_changed[file]:
            self._shelf.will_change(file)
            self._is_changed[file] = True

    def _copy_old(self, block: int, place: Place) -> None:
        data = self._shelf.read(place, True)
        if digest_of(self._uses_blake3, data) != self._digests[digest_at(block)]:
            raise self._shelf.tampered(place.file)
        self._write(place, data)
