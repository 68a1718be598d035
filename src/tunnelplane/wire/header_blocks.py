"""HPACK decoding at a bounded cost: the hpack package is pure Python, and trusts a block's size."""

from typing import Final, NamedTuple

import hpack

from tunnelplane.wire.limits import KIB, MAX_HEADER_BLOCK_BYTES

MAX_BLOCK_FIELDS: Final = 512
MAX_HUFFMAN_BYTES: Final = 12 * KIB
# RFC 7541, 4.2: the smallest size since the last block, and the final one.
_MAX_SIZE_UPDATES: Final = 2
# A plain string of one NUL, which no valid field holds.
_UNREAD: Final = b"\x01\x00"


class BlockTooLarge(Exception):
    """A header block past a limit. The decoder's table is lost, so its link must end."""


class _Span(NamedTuple):
    """Where one Huffman-coded string lies in a block, with its length prefix."""

    start: int
    end: int


class BlockDecoder(hpack.Decoder):
    """One link's HPACK decoder. It raises BlockTooLarge or hpack.HPACKError.

    Past MAX_HUFFMAN_BYTES, the longest strings are read as a NUL. That makes their request
    malformed, and keeps the table's indices right for the other streams of a shared link.
    """

    def __init__(self) -> None:
        super().__init__(MAX_HEADER_BLOCK_BYTES)

    def decode(self, data: bytes, raw: bool = False) -> list[hpack.HeaderTuple]:
        try:
            spans = _find_huffman(data)
        except IndexError:
            raise hpack.HPACKDecodingError("the block is cut short") from None
        try:
            return list(super().decode(_without_longest(data, spans), raw))
        except hpack.OversizedHeaderListError:
            raise BlockTooLarge(f"a header block of over {MAX_HEADER_BLOCK_BYTES} bytes") from None


def _find_huffman(block: bytes) -> list[_Span]:
    spans = []
    at = fields = size_updates = 0
    while at < len(block):
        first = block[at]
        if first & 0xE0 == 0x20:
            if (size_updates := size_updates + 1) > _MAX_SIZE_UPDATES:
                raise hpack.HPACKDecodingError("too many updates of the table's size")
            _, at = _read_integer(block, at, 0x1F)
            continue
        if (fields := fields + 1) > MAX_BLOCK_FIELDS:
            raise BlockTooLarge(f"a header block of over {MAX_BLOCK_FIELDS} fields")
        if first & 0x80:
            _, at = _read_integer(block, at, 0x7F)
            continue
        name_index, at = _read_integer(block, at, 0x3F if first & 0x40 else 0x0F)
        for _ in range(1 if name_index else 2):
            size, text_at = _read_integer(block, at, 0x7F)
            if block[at] & 0x80 and size:
                spans.append(_Span(at, text_at + size))
            at = text_at + size
    if at > len(block):
        raise IndexError
    return spans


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


def _without_longest(block: bytes, spans: list[_Span]) -> bytes:
    if len(block) <= MAX_HUFFMAN_BYTES:
        return block
    room, skipped = MAX_HUFFMAN_BYTES, []
    for span in sorted(spans, key=lambda span: span.end - span.start):
        if (room := room - (span.end - span.start)) < 0:
            skipped.append(span)
    pieces, at = [], 0
    for start, end in sorted(skipped):
        pieces.append(block[at:start])
        at = end
    return _UNREAD.join([*pieces, block[at:]])
