import random

import pytest
from grpclib.const import Status as TheirCode
from grpclib.metadata import decode_grpc_message

from tunnelplane.wire.grpc import Code, Status, check_request, plain_answer, request_headers


def test_the_codes_are_those_of_grpc():
    assert {code.name: code.value for code in Code} == {code.name: code.value for code in TheirCode}


def test_any_message_crosses_as_printable_ascii():
    chance = random.Random(3)
    for _ in range(500):
        text = "".join(chance.choices("a %41\r\n\0é😀", k=chance.randint(0, 12)))
        status = Status(chance.choice(list(Code)), f"<{text}>")
        trailers = status.to_trailers()
        encoded = dict(trailers)[b"grpc-message"].decode("ascii")
        assert encoded.isprintable()
        assert decode_grpc_message(encoded) == status.message
        assert Status.from_trailers(trailers) == status


@pytest.mark.parametrize("trailers", [[], [(b"grpc-status", b"99")], [(b"grpc-status", b"")]])
def test_a_missing_or_strange_status_is_not_success(trailers):
    assert Status.from_trailers(trailers).code == Code.UNKNOWN


def test_a_badly_encoded_message_is_still_read():
    trailers = [(b"grpc-status", b"7"), (b"grpc-message", b"100% \xff no")]
    assert Status.from_trailers(trailers) == Status(Code.PERMISSION_DENIED, "100% \ufffd no")


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({}, None),
        ({b"content-type": b"application/grpc+proto"}, None),
        ({b"content-type": b"text/html"}, Code.INVALID_ARGUMENT),
        ({b":method": b"GET"}, Code.INVALID_ARGUMENT),
        ({b":path": b"/other.Service/Call"}, Code.UNIMPLEMENTED),
    ],
)
def test_only_the_one_rpc_is_taken(change, code):
    headers = dict(request_headers("gateway:50051", tls=True)) | change
    status = check_request(list(headers.items()))
    assert (status and status.code) == code


@pytest.mark.parametrize(
    ("change", "status"),
    [({}, None), ({b"content-type": b"text/html"}, b"415"), ({b":method": b"GET"}, b"405")],
)
def test_a_request_that_is_not_grpc_gets_an_http_error(change, status):
    answer = plain_answer(list((dict(request_headers("gateway", tls=True)) | change).items()))
    assert (answer and dict(answer[0])[b":status"]) == status
