"""`client.request`, `client.stream`, httpx and requests, before a sidecar."""

import asyncio
import gzip
import io
import json

import httpx
import pytest
import requests
import trio

import tunnelplane
from testbed import web
from testbed.docs import examples
from testbed.sockets import MIB, assert_same, noise
from testbed.web import CHUNKED, LAST_CHUNK, answering, chunk
from tunnelplane import aio, sync
from tunnelplane.httpx import AsyncTransport, Transport
from tunnelplane.requests import Adapter

GRANT = {"grant": "g1", "subject": "user:u42"}
EVENT = CHUNKED + chunk(b"event")


@pytest.fixture(scope="module")
def gateway_settings():
    grant = {
        "id": "g1",
        "delegate": "ag::default::*",
        "subject": {"type": "user", "id": "u42"},
        "resource_scope": {"proxy_path": ["api::GET /v1/*"]},
    }
    return {"grants": [grant]}


@pytest.fixture(scope="module")
def options(shared_stack, reporter, manual):
    url = web.url_of(reporter)
    backends = [
        {"name": "api", "url": url, "allow_paths": ["/v1/*"], "max_body_bytes": 4 * MIB},
        {"name": "nested", "url": url.replace("//", "//ann:s%3A@") + "/base/?key=1"},
        {"name": "manual", "url": web.url_of(manual), "max_body_bytes": -1},
        {"name": "small", "url": web.url_of(manual), "max_body_bytes": 3},
    ]
    shared_stack.sidecar("api", backends)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TUNNELPLANE_PUMP", shared_stack.pumps.caller)
        yield {
            "gateway": shared_stack.gateway.address,
            "ca": shared_stack.ca,
            "api_key_file": shared_stack.caller_key,
        }


@pytest.fixture(scope="module")
def client(options):
    with sync.connect(**options) as client:
        yield client


def report(client, method, path, **options):
    return json.loads(client.request(method, "sv::api", path, **options).body)


def raises(kind, text=""):
    return pytest.raises(
        tunnelplane.ProxyError, check=lambda error: error.kind == kind and text in str(error)
    )


@pytest.mark.parametrize("size", [0, 5000, 256 * 1024, 256 * 1024 + 1, 3 * MIB])
def test_a_body_goes_there_and_back(client, size):
    response = client.request("POST", "api", "/v1/echo", body=noise(size))
    assert (response.status, response.headers["content-LENGTH"]) == (200, str(size))
    assert_same(response.body, noise(size))


def test_a_backend_s_url_gives_a_prefix_a_query_and_credentials(client):
    seen = report(client, "GET", "/../a?b=2", backend="nested")
    assert seen["path"] == "/base/a?key=1&b=2"
    assert dict(seen["headers"])["Authorization"] == "Basic YW5uOnM6"


def test_a_named_backend_s_lists_still_apply(client):
    with pytest.raises(tunnelplane.DeniedError, match="no backend permits GET /v2"):
        report(client, "GET", "/v2", backend="api")
    with raises("ACL_DENIED", "no HTTP backend is named"):
        report(client, "GET", "/v1/", backend="other")


def test_a_grant_names_its_subject_and_narrows_the_paths(client):
    headers = dict(report(client, "GET", "/v1/a", **GRANT)["headers"])
    assert (headers["X-Auth-User-ID"], headers["X-Auth-Grant-ID"]) == ("u42", "g1")
    for method, path, backend in [
        ("GET", "/v1/a/b", ""),
        ("PUT", "/v1/a", ""),
        ("GET", "/v1/a", "nested"),
    ]:
        with raises("ACL_DENIED", "proxy_path"):
            report(client, method, path, backend=backend, **GRANT)


@pytest.mark.parametrize(("status", "expected"), [(303, ["GET", 0]), (307, ["POST", 2])])
def test_a_redirect_is_followed_if_asked(client, status, expected):
    path = f"/v1/redirect?{status}=there"
    assert client.request("POST", "api", path, body=b"hi").status == status
    seen = report(client, "POST", path, body=b"hi", follow_redirects=True)
    assert [seen["path"], seen["method"], seen["size"]] == ["/v1/there", *expected]


@pytest.mark.parametrize(
    ("location", "grant"),
    [("/admin", {}), ("/v1/a/b", GRANT), ("", {}), ("http://127.0.0.1:%d/v1/", {})],
    ids=["past the list", "past the scope", "in a circle", "to another server"],
)
def test_a_redirect_that_may_not_be_followed_is_handed_back(client, manual, location, grant):
    path = "/v1/redirect?302=" + location.replace("%d", str(manual.port))
    assert client.request("GET", "api", path, follow_redirects=True, **grant).status == 302


def test_repeated_headers_and_trailers_arrive(client, manual):
    assert client.request("GET", "api", "/v1/cookies").headers.get_all("set-cookie") == [
        "a=1",
        "b=2",
    ]
    with answering(manual, EVENT + b"0\r\nDigest: abc\r\n\r\n", close=True):
        response = client.request("GET", "api", backend="manual")
    assert (response.body, dict(response.trailers)) == (b"event", {"digest": "abc"})


@pytest.mark.parametrize("size", [5, MIB])
def test_a_cut_response_raises(client, manual, size):
    with answering(manual, CHUNKED + chunk(bytes(size)), close=True), raises("UPSTREAM_RESET"):
        client.request("GET", "api", backend="manual")


def test_the_timeout_covers_a_whole_buffered_request(client, manual):
    with answering(manual, EVENT), raises("TIMEOUT"):
        client.request("GET", "api", backend="manual", timeout=0.5)


def test_the_backend_s_body_limit_binds_a_buffered_response_but_no_stream(client, manual):
    with answering(manual, EVENT), raises("PAYLOAD_TOO_LARGE", "max_body_bytes"):
        client.request("GET", "api", backend="small")
    with (
        answering(manual, EVENT + LAST_CHUNK, close=True),
        client.stream("GET", "api", backend="small") as response,
    ):
        assert b"".join(response) == b"event"


@pytest.mark.parametrize(
    ("answer", "limit", "kind", "received"),
    [
        (b"", {"timeout": 0.5}, "TIMEOUT", b""),
        (EVENT, {"idle_timeout": 0.2}, "TIMEOUT", b"event"),
        (EVENT, {"max_bytes": 3}, "PAYLOAD_TOO_LARGE", b"eve"),
    ],
)
def test_a_stream_s_limits(client, manual, answer, limit, kind, received):
    pieces = []
    with (
        answering(manual, answer),
        raises(kind),
        client.stream("GET", "api", backend="manual", **limit) as response,
    ):
        pieces.extend(response)
    assert b"".join(pieces) == received


def test_leaving_a_stream_cancels_it(client, manual):
    with answering(manual, EVENT), client.stream("GET", "api", backend="manual") as response:
        assert next(iter(response)) == b"event"


def test_bad_input_is_named_before_anything_is_sent(client):
    with raises("DECODE_FAILED", "'A' is malformed"):
        client.request("GET", "api", headers={"A": "b\r\nC: d"})
    with pytest.raises(ValueError, match="timeout is 0"):
        client.request("GET", "api", timeout=0)
    with pytest.raises(TypeError, match="give bytes"):
        client.request("PUT", "api", body="text")
    with pytest.raises(TypeError, match="AsyncTransport"):
        Transport(object())


async def pieces(count):
    for _ in range(count):
        yield noise(MIB)


async def test_trio_streams_an_upload(options):
    async with tunnelplane.connect(**options) as client:
        response = await client.request("PUT", "api", "/v1/echo", body=pieces(3))
        assert_same(response.body, noise(MIB) * 3)
        with raises("DECODE_FAILED", "Content-Length"):
            await client.request(
                "PUT", "api", "/v1/", headers={"Content-Length": "1"}, body=pieces(1)
            )


@pytest.fixture(params=["httpx", "requests"])
def library(request):
    return request.param


def session_for(library, client, **options):
    """A session, its URL for sv::api, its keyword for a body, and its base error."""
    if library == "httpx":
        session = httpx.Client(transport=Transport(client, **options), follow_redirects=True)
        session.timeout = 30
        return session, "http://api", "content", httpx.TransportError
    session = requests.Session()
    session.mount("aether+sv://", Adapter(client, **options))
    return session, "aether+sv://api", "data", requests.RequestException


@pytest.mark.parametrize("stream", [True, False])
def test_an_adapter_carries_every_form_of_body(library, client, stream):
    session, url, keyword, _ = session_for(library, client, stream=stream)
    large = noise(2 * MIB)
    for body in (large, io.BytesIO(large), iter([large[:5], b"", large[5:]])):
        assert_same(session.post(f"{url}/v1/echo", **{keyword: body}).content, large)
    assert session.post(f"{url}/v1/echo", json={"a": "é"}).json() == {"a": "é"}


def test_an_adapter_keeps_cookies_redirects_and_authority(library, client, shared_stack):
    session, url, _, error = session_for(library, client, **GRANT)
    assert dict(session.get(f"{url}--node-1/v1/cookies").cookies) == {"a": "1", "b": "2"}
    seen = session.get(f"{url}/v1/redirect?302=there").json()
    assert seen["path"] == "/v1/there" and dict(seen["headers"])["X-Auth-User-ID"] == "u42"
    with pytest.raises(error, match="ACL_DENIED") as caught:
        session.put(f"{url}/v1/a")
    assert caught.value.__cause__.kind == "ACL_DENIED"
    with pytest.raises(error, match="SIDECAR_UNAVAILABLE"):
        session.get(f"{url}--absent/v1/a")


def test_an_adapter_decodes_and_reports_cuts_and_timeouts(library, client, manual):
    session, url, _, error = session_for(library, client, backend="manual")
    zipped = CHUNKED[:-2] + b"Content-Encoding: gzip\r\n\r\n" + chunk(gzip.compress(noise(MIB)))
    with answering(manual, zipped + LAST_CHUNK, close=True):
        assert_same(session.get(url).content, noise(MIB))
    with answering(manual, EVENT, close=True), pytest.raises(error, match="UPSTREAM_RESET"):
        session.get(url)
    with answering(manual, EVENT), pytest.raises((httpx.ReadTimeout, requests.ReadTimeout)):
        session.get(url, timeout=0.5)


def test_an_adapter_streams_and_cancels(library, client, manual):
    session, url, _, _ = session_for(library, client, backend="manual")
    with answering(manual, CHUNKED + chunk(b"event\n")):
        if library == "httpx":
            with session.stream("GET", url) as response:
                assert next(response.iter_lines()) == "event"
        else:
            with session.get(url, stream=True) as response:
                assert next(response.iter_lines()) == b"event"


def test_an_early_answer_ends_an_endless_upload(library, client, manual):
    session, url, keyword, _ = session_for(library, client, backend="manual")
    with answering(manual, b"HTTP/1.1 401 No\r\nConnection: close\r\n" + EVENT[17:] + LAST_CHUNK):
        response = session.put(url, **{keyword: iter(lambda: bytes(MIB), None)})
    assert (response.status_code, response.content) == (401, b"event")


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
def test_the_async_transport(options, manual, loop):
    async def main():
        async with (tunnelplane if loop == "trio" else aio).connect(**options) as client:
            http = httpx.AsyncClient(transport=AsyncTransport(client, "sv::api"), timeout=30)
            assert (await http.get("http://any/v1/a?b=c")).json()["path"] == "/v1/a?b=c"
            response = await http.put("http://any/v1/echo", content=pieces(2))
            assert_same(response.content, noise(MIB) * 2)
            http = httpx.AsyncClient(transport=AsyncTransport(client, backend="manual"), timeout=30)
            with pytest.raises(httpx.ReadError, match="UPSTREAM_RESET"):
                await http.get("http://api/")

    with answering(manual, EVENT, close=True):
        trio.run(main) if loop == "trio" else asyncio.run(main())


def test_the_manual_s_examples(client, capsys):
    for code in examples("http.md", "python"):
        exec(code, {"client": client})
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "200" and "/v1/events" in lines[1] and lines[2:] == ["200", "200"]
