import pytest
from google.protobuf.message import DecodeError

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MIB
from tunnelplane.wire.message_limits import MAX_FIELDS, MAX_HEAD_BYTES, OverLimit, parse_upstream
from tunnelplane.wire.operations import Operation, read_upstream


def paths(descriptor=pb.UpstreamMessage.DESCRIPTOR, above=()):
    """Each field that a client can send, with those that lead to it."""
    for field in descriptor.fields:
        yield (*above, field)
        if field.message_type:
            yield from paths(field.message_type, (*above, field))


def within(path, value):
    for field in reversed(path):
        value = Operation(number=field.number, body=value).encode()
    return value


def test_only_a_body_may_be_large():
    large = set()
    for path in paths():
        if path[-1].type in (path[-1].TYPE_STRING, path[-1].TYPE_BYTES):
            try:
                parse_upstream(within(path, b"x" * (MAX_HEAD_BYTES + 1)))
                large.add(".".join(field.name for field in path))
            except OverLimit as error:
                assert path[-1].name in error.cause
    assert large == {
        *("send.payload", "tunnel_data.data", "proxy_http_body_chunk.data"),
        *("proxy_http_request.body", "proxy_http_response.body"),
    }


def test_no_field_repeats_without_end():
    for path in paths():
        with pytest.raises(OverLimit, match="fields"):
            parse_upstream(within(path[:-1], within(path[-1:], b"") * (MAX_FIELDS + 1)))


def test_an_operation_that_we_do_not_read_has_the_limit_too():
    with pytest.raises(OverLimit):
        read_upstream(Operation(number=5, body=b"\x1a\x00" * 4 * MIB).encode())


@pytest.mark.parametrize("start", [b"\x0f", b"\xff" * 11, b"\x1a\xff\xff\x7f"])
def test_garbage_is_malformed(start):
    with pytest.raises(DecodeError, match="malformed"):
        parse_upstream(start + bytes(2000))


def test_the_largest_honest_request_passes():
    headers = {f"h{number}": "v" * 250 for number in range(256)}
    fields = [{"name": name.encode(), "value": b"v" * 252} for name in headers]
    request = {"path": "/" * 16384, "headers": headers, "header_list": fields, "body": bytes(MIB)}
    message = pb.UpstreamMessage(proxy_http_request=request)
    assert parse_upstream(message.SerializeToString()) == message
