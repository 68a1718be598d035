import hpack
import pytest

from tunnelplane.wire.header_blocks import (
    MAX_BLOCK_FIELDS,
    MAX_HUFFMAN_BYTES,
    BlockDecoder,
    BlockTooLarge,
)


def test_two_size_updates_are_taken_and_a_third_is_not():
    assert BlockDecoder().decode(b"\x20\x3f\xe1\x1f\x82", raw=True) == [(b":method", b"GET")]
    with pytest.raises(hpack.HPACKError):
        BlockDecoder().decode(b"\x20\x20\x20\x82")


def test_fields_are_limited():
    assert len(BlockDecoder().decode(b"\x82" * MAX_BLOCK_FIELDS)) == MAX_BLOCK_FIELDS
    assert BlockDecoder().decode(b"\x82" * (MAX_BLOCK_FIELDS + 1), raw=True) == [(b"", b"")]
    with pytest.raises(BlockTooLarge):
        BlockDecoder().decode(b"\x82" * 65536)


@pytest.mark.parametrize("block", [b"\x00", b"\x00\x01a\x85", b"\xff" * 60_000, b"\x40\x7f"])
def test_a_block_that_is_cut_short_is_not_hpack(block):
    with pytest.raises(hpack.HPACKError):
        BlockDecoder().decode(block)


def test_strings_that_are_left_unread_keep_the_table_right_for_later_blocks():
    encoder, decoder = hpack.Encoder(), BlockDecoder()
    usual = [(b"a", b"first"), (b"b", b"second")]
    costly = [usual[0], (b"long", b"0" * 2 * MAX_HUFFMAN_BYTES), usual[1]]
    assert decoder.decode(encoder.encode(costly), raw=True) == [
        *(usual[0], (b"long", b"?"), usual[1])
    ]
    for _ in range(2):
        assert decoder.decode(encoder.encode(usual), raw=True) == usual
