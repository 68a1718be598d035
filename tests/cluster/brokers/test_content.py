"""Our AMQP frames against pamqp's, the codec inside aiormq."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pamqp.body import ContentBody
from pamqp.commands import Basic, Connection
from pamqp.frame import marshal, unmarshal
from pamqp.header import ContentHeader
from pamqp.heartbeat import Heartbeat

from tunnelplane.cluster.brokers import content

quick = settings(derandomize=True, deadline=None, database=None)
tags = st.integers(1, 2**63 - 1)
pieces = st.lists(st.binary(min_size=1, max_size=20), max_size=3)


class Recorder(list):
    def delivered(self, tag, body):
        self.append(("delivered", tag, body))

    def returned(self, queue):
        self.append(("returned", queue))

    def confirmed(self, tag, *, and_earlier, taken):
        self.append(("confirmed", tag, and_earlier, taken))


def with_body(method, parts):
    header = ContentHeader(0, sum(map(len, parts)), Basic.Properties(message_id="any"))
    return b"".join(marshal(frame, 1) for frame in (method, header, *map(ContentBody, parts)))


def delivery(tag, parts):
    method = Basic.Deliver("consumer", tag, exchange="", routing_key="queue")
    return with_body(method, parts), ("delivered", tag, b"".join(parts))


def bounce(queue, parts):
    return with_body(Basic.Return(312, "NO_ROUTE", "", queue), parts), ("returned", queue)


def confirm(tag, multiple, taken):
    method = Basic.Ack(tag, multiple) if taken else Basic.Nack(tag, multiple, requeue=True)
    return marshal(method, 1), ("confirmed", tag, multiple, taken)


others = [Heartbeat(), Connection.Blocked("memory"), Basic.Cancel("consumer"), Basic.QosOk()]
events = (
    st.builds(delivery, tags, pieces)
    | st.builds(bounce, st.text(max_size=20), pieces)
    | st.builds(confirm, tags, st.booleans(), st.booleans())
    | st.sampled_from([(marshal(frame, 0),) * 2 for frame in others])
)


@quick
@given(st.lists(events, max_size=8), st.lists(st.integers(0, 400)))
def test_frames_are_sorted_however_the_stream_is_cut(sent, cuts):
    stream, seen = b"".join(frames for frames, _ in sent), Recorder()
    sieve = content.FrameReader(seen, seen.append)
    for start, end in pairwise([0, *sorted(cuts), None]):
        sieve.feed(stream[start:end])
    assert seen == [meaning for _, meaning in sent]


def test_another_protocol_is_passed_on_at_once():
    seen = Recorder()
    content.FrameReader(seen, seen.append).feed(b"HTTP/1.1 400 Bad Request")
    assert seen == [b"HTTP/1.1 400 Bad Request"]


def test_a_body_with_a_wrong_end_is_not_delivered():
    seen = Recorder()
    with pytest.raises(ValueError, match="does not end"):
        content.FrameReader(seen, seen.append).feed(delivery(1, [b"body"])[0][:-1] + b"!")
    assert seen == []


@quick
@given(st.binary(max_size=200), st.text(max_size=20))
def test_a_published_message_is_mandatory_and_keeps_to_the_frame_size(body, queue):
    stream, frames = content.publish(7, queue, body, frame_max=128), []
    while stream:
        size, channel, frame = unmarshal(stream)
        assert size <= 128
        assert channel == 7
        frames.append(frame)
        stream = stream[size:]
    method, header, *parts = frames
    assert dict(method) == dict(Basic.Publish(routing_key=queue, mandatory=True))
    assert header.body_size == len(body)
    assert b"".join(part.value for part in parts) == body


def test_an_ack_covers_all_before_it():
    assert content.ack_up_to(7, 2**40) == marshal(Basic.Ack(2**40, multiple=True), 7)


@pytest.mark.parametrize("body", [b"", b"x" * 200_000], ids=["empty", "large"])
def test_a_frame_max_of_zero_is_no_limit(body):
    assert content.publish(1, "queue", body, 0) == content.publish(1, "queue", body, 2**20)
