import contextlib

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tunnelplane.cluster.brokers.envelopes import (
    Packer,
    UnreadableMessage,
    unpack_message,
)
from tunnelplane.cluster.brokers.outbox import MESSAGE_BYTES, MessageQueues

packer = Packer("a")
quick = settings(derandomize=True, deadline=None, database=None)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.text() | st.binary()
envelopes = st.lists(scalars | st.tuples(scalars, scalars), max_size=5).map(tuple)


@quick
@given(st.lists(envelopes, max_size=5))
def test_a_message_gives_back_its_envelopes(sent):
    assert unpack_message(packer.message([*map(packer.envelope, sent)])) == ("a", sent)


@quick
@given(st.binary())
def test_other_bytes_raise_one_kind_of_error(junk):
    for body in (junk, packer.message([junk])):
        with contextlib.suppress(UnreadableMessage):
            assert all(isinstance(item, tuple) for item in unpack_message(body).envelopes)


def test_a_cut_message_is_refused_whole():
    with pytest.raises(UnreadableMessage):
        unpack_message(packer.message([packer.envelope((1,)), packer.envelope((b"data",))])[:-1])


def test_another_version_is_named():
    with pytest.raises(UnreadableMessage, match="version 2, and we read 1"):
        unpack_message(msgpack.packb((2, {"anything": "else"})))


def test_a_busy_gateway_takes_turns_with_a_quiet_one():
    outbox = MessageQueues(packer, 10 * MESSAGE_BYTES)
    for number in range(5):
        outbox.put("busy", packer.envelope((number, bytes(MESSAGE_BYTES // 2))))
    outbox.put("quiet", packer.envelope((5,)))
    outbox.put("gone", packer.envelope((6,)))
    outbox.forget("gone")
    taken = []
    while outbox:
        gateway_id, body = outbox.take()
        taken.append((gateway_id, [envelope[0] for envelope in unpack_message(body).envelopes]))
    assert taken == [("busy", [0, 1]), ("quiet", [5]), ("busy", [2, 3]), ("busy", [4])]
