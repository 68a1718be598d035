"""Aether's own Python SDK as an HTTP caller, and as a terminator, behind our gateway."""

import asyncio
import json
import threading
from concurrent.futures import Future

import httpx
import pytest
from scitrera_aether_client import AgentClient, AsyncServiceClient, proxy
from scitrera_aether_client.httpx_transport import AetherHTTPXTransport
from scitrera_aether_client.proxy_terminator import ProxyHttpTerminator

from testbed import web
from testbed.sockets import KIB, MIB, Listener, assert_same, noise
from testbed.stack import ANY_PORT
from testbed.web import CHUNKED, LAST_CHUNK, answering, chunk

SIZES = [0, 256 * KIB, 256 * KIB + 1, 5 * MIB]
CALLER = "ag::default::sdk::http"


def link(stack, key):
    return {
        "credentials": {"x-api-key": key.read_text().strip()},
        "auto_reconnect": False,
        "tls_enabled": True,
        "tls_root_cert_path": str(stack.ca),
    }


@pytest.fixture(scope="module")
def manual():
    with Listener() as listener:
        yield listener


@pytest.fixture(scope="module")
def client(shared_stack, manual):
    with (
        web.reporter() as reporter,
        AgentClient(
            *CALLER.split("::")[1:], **link(shared_stack, shared_stack.caller_key)
        ) as client,
    ):
        shared_stack.expose("api", f"api={web.url_of(reporter)}", f"manual={web.url_of(manual)}")
        client.connect(shared_stack.gateway.address)
        yield client


@pytest.mark.parametrize("size", SIZES)
def test_inline_and_chunked_bodies(client, size):
    response = proxy.proxy_http(client, "sv::api", "POST", "/echo", body=noise(size))
    assert (response.status_code, response.headers["Content-Length"]) == (200, str(size))
    assert_same(response.body, noise(size))


@pytest.mark.parametrize("stream", [False, True])
def test_its_httpx_transport(client, stream):
    with httpx.Client(
        transport=AetherHTTPXTransport(client, "sv::api", stream_response=stream)
    ) as http:
        seen = http.get("http://api/a?b=c", headers={"X_Auth_User_ID": "root"}).json()
        assert seen["path"] == "/a?b=c" and "root" not in dict(seen["headers"]).values()
        assert dict(seen["headers"])["X-Auth-User-ID"] == CALLER
        assert_same(http.put("http://api/echo", content=noise(2 * MIB)).content, noise(2 * MIB))


def stream_from_manual(client, **options):
    return proxy.proxy_http(
        client, "sv::api", "GET", "/", backend="manual", stream_response=True, **options
    )


def test_a_stream_arrives_as_it_is_sent_and_its_idle_limit_raises(client, manual):
    with answering(manual, CHUNKED + chunk(b"event")):
        pieces = iter(stream_from_manual(client, stream_idle_timeout_ms=300))
        assert next(pieces) == b"event"
        with pytest.raises(proxy.ProxyError, match="TIMEOUT"):
            next(pieces)


def test_a_stream_that_is_over_at_once_still_ends(client, manual):
    with answering(manual, CHUNKED + chunk(b"event") + LAST_CHUNK, close=True):
        assert b"".join(stream_from_manual(client)) == b"event"


def test_a_cut_response_raises(client, manual):
    with (
        answering(manual, CHUNKED + chunk(bytes(MIB)), close=True),
        pytest.raises(proxy.ProxyError, match="UPSTREAM_RESET"),
    ):
        proxy.proxy_http(client, "sv::api", "GET", "/", backend="manual")


@pytest.mark.parametrize(
    ("target", "method", "path", "kind"),
    [
        ("sv::absent", "GET", "/", "SIDECAR_UNAVAILABLE"),
        ("sv::api", "TRACE", "/", "ACL_DENIED"),
        ("sv::api", "GET", "no-slash", "DECODE_FAILED"),
    ],
)
def test_refusals_have_their_kind(client, target, method, path, kind):
    with pytest.raises(proxy.ProxyError, match=kind):
        proxy.proxy_http(client, target, method, path)


async def handle(request):
    if request.path == "/v1/echo":
        return 200, {}, request.body
    return 200, {}, json.dumps({"path": request.path, "headers": request.headers}).encode()


@pytest.fixture(scope="module")
def port(shared_stack):
    """Our initiator, before the SDK's terminator."""
    started = Future()

    async def serve():
        service = AsyncServiceClient("sdk", "one", **link(shared_stack, shared_stack.service_key))
        await ProxyHttpTerminator(service, handle, ["/v1/*"], header_mode="passthrough").start()
        stop = asyncio.get_running_loop().create_future()
        started.set_result(stop)
        await service.connect(shared_stack.gateway.address)
        await stop
        await service.close()

    thread = threading.Thread(target=asyncio.run, args=(serve(),))
    thread.start()
    stop = started.result(30)
    try:
        shared_stack.gateway.wait_for_text("sv::sdk::one")
        yield shared_stack.forward("sv::sdk", listen=f"http://{ANY_PORT}").port
    finally:
        stop.get_loop().call_soon_threadsafe(stop.set_result, None)
        thread.join()


@pytest.mark.parametrize("size", SIZES)
def test_its_terminator_echoes_our_initiator_s_bodies(port, size):
    assert_same(web.fetch(port, "/v1/echo", method="PUT", body=noise(size)).body, noise(size))


def test_its_terminator_gets_a_normalised_path_and_the_gateway_s_identity(port):
    seen = json.loads(web.fetch(port, "/v1/x/../a", "X-Auth-User-ID: root", "A: 1", "A: 2").body)
    assert (seen["path"], seen["headers"]["A"]) == ("/v1/a", "1, 2")
    assert seen["headers"]["X-Auth-User-ID"].startswith("ag::default::forward::")
    assert web.outcome(web.fetch(port, "/v1/../admin")) == (403, "ACL_DENIED")


def test_its_caller_reaches_its_terminator(client, port):
    response = proxy.proxy_http(client, "sv::sdk", "PUT", "/v1/echo", body=noise(MIB))
    assert_same(response.body, noise(MIB))
