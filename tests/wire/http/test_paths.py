import posixpath
from urllib.parse import unquote, urljoin, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.paths import MAX_TARGET_BYTES, check_method, parse_target


@pytest.mark.parametrize(
    ("given", "forwarded"),
    [
        ("", "/"),
        ("?a=1", "/?a=1"),
        ("/v1/./a/../b?c=../d#e", "/v1/b?c=../d"),
        ("/v1/%2e%2E/admin", "/admin"),
        ("/v1/.%2e/../../admin/..", "/"),
        ("/v1/a/.", "/v1/a/"),
        ("//other.test/x", "/other.test/x"),
        ("/\\other.test", "/%5Cother.test"),
        ("/keys/a//b%2Fc%7e/.hidden", "/keys/a//b%2Fc%7e/.hidden"),
        ("/a b/é?q=é", "/a%20b/%C3%A9?q=%C3%A9"),
    ],
)
def test_what_is_forwarded(given, forwarded):
    assert str(parse_target(given)) == forwarded


@pytest.mark.parametrize(
    "text",
    [
        *("@other.test/", "http://other.test/", "*", "/a\r\nb", "/a?\x00"),
        *("/v1/..%2fadmin", "/v1/..\\admin", "/v1/..;/admin", "/v1/%252e%252e/admin"),
    ],
)
def test_an_ambiguous_or_malformed_target_is_refused(text):
    with pytest.raises(ProxyError) as caught:
        parse_target(text)
    assert caught.value.kind == "DECODE_FAILED"


def test_a_target_has_a_size_limit():
    longest = "/" + "a" * (MAX_TARGET_BYTES - 1)
    assert parse_target(longest).path == longest
    with pytest.raises(ProxyError, match="longer than"):
        parse_target(longest + "a")


@pytest.mark.parametrize(
    ("pattern", "path", "allowed"),
    [
        ("*", "/a/b", True),
        ("/*", "/a/b", True),
        ("/v1/*", "/v1", True),
        ("/v1/*", "/v1/a/b%2Fc", True),
        ("/v1/*", "/v10", False),
        ("/v1/*", "/v1%2Fa", False),
        ("/v1/*", "/V1/a", False),
        ("/v?/*", "/v2/a/b", True),
        ("/healthz", "/healthz?a=b", True),
        ("/healthz", "/healthz/a", False),
        ("/a/*/c", "/a/b/c", True),
        ("/a/*/c", "/a//c", False),
        ("/a/*/c", "/a/b%2Fb/c", False),
        ("/café", "/caf%C3%A9", True),
    ],
)
def test_allow_paths(pattern, path, allowed):
    assert parse_target(path).within_paths([pattern]) is allowed


def test_a_scope_s_star_is_one_level():
    scope = ["api::GET /v1/*"]
    assert parse_target("/v1/a?b=/c").within_scope(scope, "api", "GET")
    for path, backend, method in [
        ("/v1/a/b", "api", "GET"),
        ("/v1/a%2fb", "api", "GET"),
        ("/v1/a", "api", "POST"),
        ("/v1/a", "admin", "GET"),
        ("/v1/a", None, "GET"),
    ]:
        assert not parse_target(path).within_scope(scope, backend, method)


def test_methods():
    assert [check_method(method) for method in ("", "get", "M-SEARCH")] == [
        "GET",
        "GET",
        "M-SEARCH",
    ]
    for method in ("GET /admin", "GET\n", "connect", "A" * 33):
        with pytest.raises(ProxyError):
            check_method(method)


PIECES = ["/", "//", ".", "..", "%2e", "%2E", "%2f", "%5c", "\\", ";", "v1", "/v1/", "a", "?", "@"]


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=10), st.sampled_from(["/", "/v1/"]))
def test_no_reading_of_an_allowed_path_leaves_its_directory_or_host(pieces, start):
    try:
        target = parse_target(start + "".join(pieces))
    except ProxyError:
        return
    assert parse_target(str(target)) == target
    url = urlsplit(urljoin("http://backend/", str(target)))
    assert url.netloc == "backend"
    if target.within_paths(["/v1/*"]):
        for path in (url.path, unquote(target.path), unquote(target.path).replace("\\", "/")):
            assert posixpath.normpath(path).split("/")[1] == "v1"
