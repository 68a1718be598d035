"""HPACK decoding at a bounded cost: the hpack package is pure Python, and trusts a block's size."""

from typing import Final

import hpack

from tunnelplane.wire.limits import KIB, MAX_HEADER_BLOCK_BYTES

MAX_BLOCK_FIELDS: Final = 128
MAX_HUFFMAN_BYTES: Final = 8 * KIB
# RFC 7541, 4.2: the smallest size since the last block, and the final one.
_MAX_SIZE_UPDATES: Final = 2
# A plain string of one "?". No field that we act on is long enough to be left unread.
_UNREAD: Final = b"\x01?"
# A field with no name and no value, which is not valid. The second enters the table.
_UNREAD_FIELD: Final = b"\x00\x00\x00"
_UNREAD_ENTRY: Final = b"\x40\x00\x00"
# HPACK counts 32 bytes for each field, so these many fill its table and the largest list.
_TABLE_ENTRIES: Final = 4096 // 32
_LIST_FIELDS: Final = MAX_HEADER_BLOCK_BYTES // 32
_TOO_LARGE: Final = f"a header block of over {MAX_HEADER_BLOCK_BYTES} bytes"


class BlockTooLarge(Exception):
    """A header block past a limit. The decoder's table is lost, so its link must end."""


class BlockDecoder(hpack.Decoder):
    """One link's HPACK decoder. It raises BlockTooLarge or hpack.HPACKError.

    Past MAX_HUFFMAN_BYTES, the longest strings are read as "?". Past MAX_BLOCK_FIELDS all fields
    are read as empty, which makes their request malformed. Both keep the table's indices right for
    the other streams of a shared link.
    """

    def __init__(self) -> None:
        super().__init__(MAX_HEADER_BLOCK_BYTES)

    def decode(self, data: bytes, raw: bool = False) -> list[hpack.HeaderTuple]:
        try:
            affordable = _make_affordable(data)
        except IndexError:
            raise hpack.HPACKDecodingError("the block is cut short") from None
        try:
            return list(super().decode(affordable, raw))
        except hpack.OversizedHeaderListError:
            raise BlockTooLarge(_TOO_LARGE) from None


def _make_affordable(block: bytes) -> bytes:
    # Where each Huffman-coded string starts and ends, with its length prefix.
    spans = []
    at = fields = entries = size_updates = updates_end = 0
    while at < len(block):
        first = block[at]
        if first & 0xE0 == 0x20:
            if (size_updates := size_updates + 1) > _MAX_SIZE_UPDATES or fields:
                raise hpack.HPACKDecodingError("an update of the table's size is out of place")
            _, at = _read_integer(block, at, 0x1F)
            updates_end = at
            continue
        if (fields := fields + 1) > _LIST_FIELDS:
            raise BlockTooLarge(_TOO_LARGE)
        if first & 0x80:
            _, at = _read_integer(block, at, 0x7F)
            continue
        entries += bool(first & 0x40)
        name_index, at = _read_integer(block, at, 0x3F if first & 0x40 else 0x0F)
        for _ in range(1 if name_index else 2):
            size, text_at = _read_integer(block, at, 0x7F)
            if block[at] & 0x80 and size:
                spans.append((at, text_at + size))
            at = text_at + size
    if at > len(block):
        raise IndexError
    if fields > MAX_BLOCK_FIELDS:
        return block[:updates_end] + _UNREAD_FIELD + _UNREAD_ENTRY * min(entries, _TABLE_ENTRIES)
    return _without_longest(block, spans)


def _read_integer(block: bytes, at: int, mask: int) -> tuple[int, int]:
    """The integer at `at` (RFC 7541, 5.1), and where it ends."""
    value = block[at] & mask
    if value < mask:
        return value, at + 1
    for count in range(5):
        byte = block[at + 1 + count]
        value += (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, at + 2 + count
    raise hpack.HPACKDecodingError("an integer is too long")


def _without_longest(block: bytes, spans: list[tuple[int, int]]) -> bytes:
    if len(block) <= MAX_HUFFMAN_BYTES:
        return block
    room, skipped = MAX_HUFFMAN_BYTES, []
    for start, end in sorted(spans, key=lambda span: span[1] - span[0]):
        if (room := room - (end - start)) < 0:
            skipped.append((start, end))
    pieces, at = [], 0
    for start, end in sorted(skipped):
        pieces.append(block[at:start])
        at = end
    return _UNREAD.join([*pieces, block[at:]])
