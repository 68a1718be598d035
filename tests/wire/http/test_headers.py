import pytest

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError
from tunnelplane.wire.http.errors import Kind, ProxyError, failure, failure_from_message
from tunnelplane.wire.http.headers import (
    MAX_HEADER_BYTES,
    MAX_HEADER_FIELDS,
    check_fields,
    content_length,
    end_to_end,
    write_field_map,
)


def test_fields_of_one_connection_do_not_cross():
    fields = [
        (b"Connection", b"close, X-Private"),
        (b"x-private", b"1"),
        (b"Transfer-Encoding", b"chunked"),
        (b"Content-Length", b"5"),
        (b"Proxy-Authorization", b"secret"),
        (b"Accept", b"*/*"),
    ]
    assert end_to_end(fields) == [(b"Accept", b"*/*")]


@pytest.mark.parametrize(
    "field", [(b"", b""), (b"a b", b""), (b"a:", b""), (b"a", b"secret\nb: c")]
)
def test_a_malformed_field_is_refused_without_quoting_its_value(field):
    with pytest.raises(ProxyError, match="malformed") as caught:
        check_fields([field])
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    "most", [[(b"a", b"")] * MAX_HEADER_FIELDS, [(b"a", b"b" * (MAX_HEADER_BYTES - 1))]]
)
def test_fields_have_limits(most):
    assert check_fields(most) == most
    with pytest.raises(ProxyError, match="exceed"):
        check_fields([*most, (b"a", b"")])


@pytest.mark.parametrize("values", [[b"-1"], [b"1, 1"], [b"1", b"2"], [b""], [b"9" * 5000]])
def test_an_unclear_length_is_refused(values):
    with pytest.raises(ProxyError):
        content_length([(b"Content-Length", value) for value in values])


def test_the_base_form_joins_repeats_where_http_allows_it():
    response = pb.ProxyHttpResponse()
    names = (b"Vary", b"Cookie", b"Set-Cookie")
    write_field_map(response, [(name, value) for value in (b"a", b"\xe9") for name in names])
    assert dict(response.headers) == {"Vary": "a, é", "Cookie": "a; é", "Set-Cookie": "a"}


def test_an_error_keeps_its_kind_cause_and_remedy_on_the_wire():
    error = failure_from_message(failure(Kind.ACL_DENIED, "no", "ask").to_response("1").error)
    assert (error.kind, error.cause, error.remedy) == ("ACL_DENIED", "no", "ask")
    assert isinstance(error, DeniedError)


@pytest.mark.parametrize("kind", [Kind.UNKNOWN, 99])
def test_an_unknown_kind_is_never_passed_on(kind):
    error = failure_from_message(pb.ProxyError(kind=kind))
    assert error.to_response("1").error.kind == Kind.UPSTREAM_RESET
