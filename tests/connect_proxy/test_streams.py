"""The proxy as HTTP/2 clients see it, on both pumps."""

import contextlib
import queue
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

from testbed.connect_site import tunnel_through
from testbed.processes import LOOPBACK, PATIENCE, program, run
from testbed.sockets import (
    MIB,
    Backend,
    abort,
    assert_carries,
    assert_reset,
    assert_same,
    closed_port,
    connect,
    fill,
    noise,
    receive_all,
    transfer,
)

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
TRACEPARENT = {"TRACEPARENT": f"00-{TRACE}-{PARENT}-01"}
# A hundred lookups at once queue for the pool, on a busy machine for longer than its default.
ADMIN = f"""
query_timeout_ms = 10000
pool_acquire_timeout_ms = 10000
[admin]
listen = "{LOOPBACK}:0"
"""


@pytest.fixture(scope="module")
def proxy(site, pumps):
    with site.serve(pumps.gateway, site.config(ADMIN)) as proxy:
        yield proxy
        assert "Traceback" not in proxy.log


@pytest.fixture(scope="module")
def go_client(tmp_path_factory):
    path = tmp_path_factory.mktemp("go") / "client"
    source = Path(__file__).with_name("go_client")
    run(program("go", "golang-go"), "build", "-buildvcs=false", "-o", path, cwd=source, timeout=300)
    return (path,)


@contextlib.contextmanager
def opener(site, proxy, pump, listener, destination=None):
    """Gives a function that opens a tunnel to `listener`, and the name of its permission."""
    destination = destination or f"{LOOPBACK}:{listener.port}"
    client = site.new_client()
    name = site.permit(client, destination)
    with site.forward(pump, proxy.port, client) as forward, contextlib.ExitStack() as sockets:

        def open_ends():
            near = sockets.enter_context(connect(forward.port))
            assert tunnel_through(near, destination) == 200
            return near, sockets.enter_context(listener.accept())

        yield open_ends, name
        assert "Traceback" not in forward.log


@pytest.fixture
def open_ends(site, proxy, pumps, listener):
    with opener(site, proxy, pumps.caller, listener) as (open_ends, _):
        yield open_ends


@pytest.mark.timeout(400)
@pytest.mark.parametrize("stack_name", ["node", "go"])
def test_a_whole_answer_follows_a_half_close(site, proxy, go_client, stack_name):
    with Backend(lambda sock: sock.sendall(receive_all(sock)[::-1] + b"!")) as backend:
        destination = f"{LOOPBACK}:{backend.port}"
        client = site.permitted_client(destination)
        command = go_client if stack_name == "go" else None
        status, body = site.request(
            proxy.port, client, destination, data=noise(8 * MIB), command=command
        )
    assert status == "200"
    assert_same(body, noise(8 * MIB)[::-1] + b"!")
    [record] = proxy.wait_for(
        lambda: proxy.records(event="tunnel closed", source_identity=client.identity), "a close"
    )
    assert record["dest_authority"] == destination
    assert record["source_peer_addr"].startswith(LOOPBACK)
    assert record["policy_decision"] == "allow"
    assert (record["bytes_client_to_dest"], record["bytes_dest_to_client"]) == (
        8 * MIB,
        8 * MIB + 1,
    )


def test_many_streams_share_one_connection(site, proxy, echo):
    client = site.permitted_client(echo)
    status, bodies = site.request(proxy.port, client, echo, "CONNECT", 100, data=noise(20_000))
    assert status == "200"
    assert_same(bodies, noise(20_000) * 100)


def test_each_refusal_has_its_status(site, proxy, echo):
    with closed_port() as port:
        client = site.permitted_client(f"{LOOPBACK}:{port}")
        assert site.request(proxy.port, client, "host:x", "POST") == ("405", b"method not allowed")
        assert site.request(proxy.port, client, "host:x") == ("400", b"bad request")
        assert site.request(proxy.port, client, f"user@{echo}") == ("400", b"bad request")
        assert site.request(proxy.port, client, echo) == ("403", b"forbidden")
        assert site.request(proxy.port, client, f"{LOOPBACK}:0{port}") == ("502", b"bad gateway")
    assert proxy.metrics().total("tunnelplane_connect_requests_total", status="502") == 1


@pytest.mark.parametrize(
    ("version", "protocols", "with_certificate", "served"),
    [
        (ssl.TLSVersion.TLSv1_2, ["h2"], True, True),
        (ssl.TLSVersion.TLSv1_3, ["h2"], True, True),
        (ssl.TLSVersion.TLSv1_2, ["h2"], False, False),
        (ssl.TLSVersion.TLSv1_3, ["h2"], False, False),
        (ssl.TLSVersion.TLSv1_3, ["http/1.1"], True, False),
        (ssl.TLSVersion.TLSv1_3, [], True, False),
    ],
)
def test_it_needs_h2_and_a_certificate(site, proxy, version, protocols, with_certificate, served):
    context = ssl.create_default_context(cafile=site.ca)
    context.maximum_version = version
    context.set_alpn_protocols(protocols)
    if with_certificate:
        context.load_cert_chain(*site.new_client()[1:])
    answer = b""
    with (
        contextlib.suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(connect(proxy.port), server_hostname=LOOPBACK) as sock,
    ):
        sock.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0]))
        answer = sock.recv(9)
    settings_frame = 4
    assert (answer[3:4] == bytes([settings_frame])) == served


def test_a_stalled_stream_holds_up_no_other_and_loses_nothing(proxy, open_ends):
    near, far = open_ends()
    up, down = fill(near), fill(far)
    assert_same(transfer(*open_ends(), noise(4 * MIB)), noise(4 * MIB))
    assert proxy.metrics().total("tunnelplane_connect_bytes_total") >= 4 * MIB
    assert len(transfer(near, far, b"")) == up
    assert len(transfer(far, near, b"")) == down


def test_a_reset_arrives_as_a_reset(open_ends):
    for first, second in (open_ends(), open_ends()[::-1]):
        assert_carries(first, second)
        abort(first)
        assert_reset(second)


def test_revocation_leaves_open_tunnels_unless_they_are_rechecked(site, proxy, pumps, listener):
    config = site.config("query_timeout_ms = 10000\nrecheck_interval_ms = 50")
    with (
        site.serve(pumps.gateway, config) as strict,
        opener(site, proxy, pumps.caller, listener) as (open_lasting, lasting_name),
        opener(site, strict, pumps.caller, listener) as (open_checked, checked_name),
    ):
        lasting, checked = open_lasting(), open_checked()
        site.tool("revoke", "permission", lasting_name)
        assert_carries(*checked)
        site.tool("revoke", "signer", checked_name)
        assert_reset(*checked)
        assert strict.wait_for_log("tunnels revoked")["deny_reason"] == "signer_inactive"
        assert_carries(*lasting)


def test_a_drain_lets_open_tunnels_finish_and_takes_no_more(site, pumps, listener):
    with (
        site.serve(pumps.gateway) as proxy,
        opener(site, proxy, pumps.caller, listener) as (open_ends, _),
    ):
        near, far = open_ends()
        proxy.popen.send_signal(signal.SIGTERM)
        proxy.wait_for_log("draining")
        assert_carries(near, far)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((LOOPBACK, proxy.port)).close()
        assert transfer(near, far, b"last") == b"last"
        assert_same(transfer(far, near, noise(4 * MIB)), noise(4 * MIB))
        assert proxy.wait() == 0


def test_a_route_reaches_a_backend_through_the_gateway(site, stack, pumps, listener):
    stack.start_gateway()
    service = stack.expose("pg", f"db-primary={listener.url}")
    config = site.config(
        f'query_timeout_ms = 10000\n[gateway]\naddress = "{stack.gateway.address}"\n'
        f'api_key_path = "{stack.caller_key}"\ntls.ca_file = "{stack.ca}"\nresume_grace_ms = 0\n'
        '[[routes]]\ndestination = "DB.invalid:5432"\n'
        'service = "sv::pg"\nremote_hint = "db-primary"'
    )
    with (
        site.serve(pumps.gateway, config) as proxy,
        opener(site, proxy, pumps.caller, listener, "db.invalid:5432") as (open_ends, _),
    ):
        near, far = open_ends()
        assert_same(transfer(far, near, noise(3 * MIB)), noise(3 * MIB))
        assert_same(transfer(near, far, noise(5 * MIB)), noise(5 * MIB))
        for first, second in (open_ends(), open_ends()[::-1]):
            abort(first)
            assert_reset(second)
        near, _ = open_ends()
        service.kill()
        assert_reset(near)
        client = site.permitted_client("db.invalid:5432")
        assert site.request(proxy.port, client, "db.invalid:5432") == ("502", b"bad gateway")
        assert "Traceback" not in proxy.log


def test_a_trace_is_continued_in_the_log_and_over_otlp(site, echo):
    exported = queue.Queue()

    class Collector(trace_service_pb2_grpc.TraceServiceServicer):
        def Export(self, request, context):
            exported.put(request.resource_spans[0].scope_spans[0].spans[0])
            return trace_service_pb2.ExportTraceServiceResponse()

    client = site.permitted_client(echo)
    with ThreadPoolExecutor(1) as threads:
        collector = grpc.server(threads)
        trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Collector(), collector)
        port = collector.add_insecure_port(f"{LOOPBACK}:0")
        collector.start()
        try:
            config = site.config(observability=f'otlp_endpoint = "http://{LOOPBACK}:{port}"')
            with site.serve("native", config) as proxy:
                site.request(proxy.port, client, echo, data=b"four", env=TRACEPARENT)
                assert proxy.wait_for_log("tunnel closed")["trace_id"] == TRACE
            span = exported.get(timeout=PATIENCE)
        finally:
            collector.stop(None).wait()
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (TRACE, PARENT)
    attributes = {each.key: each.value for each in span.attributes}
    assert attributes["source_identity"].string_value == client.identity
    assert attributes["bytes_client_to_dest"].int_value == 4
