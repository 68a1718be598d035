"""Our clients against a grpcio server that plays a gateway without our extension."""

import contextlib
import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from scitrera_aether_client.proto import aether_pb2_grpc
from scitrera_aether_client.proto.aether_pb2 import DownstreamMessage, TunnelClose, TunnelOpen

from testbed.processes import LOOPBACK, PATIENCE
from testbed.relay import Relay
from testbed.sockets import KIB, MIB, Backend, assert_same, connect, echo, noise, receive_exactly

FRAME = 256 * KIB
WIRE_ID = "_aether/wire/1"
OPTIONS = {
    "grpc.http2.bdp_probe": 1,  # Pings to size the window, then new SETTINGS.
    "grpc.keepalive_time_ms": 100,
    "grpc.http2.max_pings_without_data": 0,
}


class Session:
    """One Connect call, which the test drives from its own thread."""

    def __init__(self):
        self.incoming = queue.SimpleQueue()
        self.outgoing = queue.SimpleQueue()

    def send(self, **member):
        self.outgoing.put(DownstreamMessage(**member))

    def receive(self):
        return self.incoming.get(timeout=PATIENCE)

    def end(self):
        self.outgoing.put(None)


class BaseGateway(aether_pb2_grpc.AetherGatewayServicer, contextlib.AbstractContextManager):
    def __init__(self, stack, port=0):
        self._sessions = queue.SimpleQueue()
        self._pool = ThreadPoolExecutor(8)
        self.server = grpc.server(self._pool, options=list(OPTIONS.items()))
        aether_pb2_grpc.add_AetherGatewayServicer_to_server(self, self.server)
        pair = [(stack.directory / name).read_bytes() for name in ("gateway.key", "gateway.pem")]
        credentials = grpc.ssl_server_credentials([pair])
        self.port = self.server.add_secure_port(f"{LOOPBACK}:{port}", credentials)
        self.address = f"{LOOPBACK}:{self.port}"
        self.server.start()

    def __exit__(self, *exc_info):
        self.server.stop(None).wait()
        self._pool.shutdown()

    def Connect(self, requests, context):
        def read():
            with contextlib.suppress(grpc.RpcError):
                for request in requests:
                    session.incoming.put(request)

        session = Session()
        context.add_callback(session.end)
        self._pool.submit(read)
        self._sessions.put(session)
        yield from iter(session.outgoing.get, None)

    def accept(self):
        """The next session, acknowledged, and its InitConnection."""
        session = self._sessions.get(timeout=PATIENCE)
        init = session.receive().init
        session.send(connection_ack={"session_id": "session-1"})
        return session, init


def exchange(session, tunnel_id, payload, midway=lambda: None):
    """Send `payload` and a fin with the base protocol's credit. Returns all up to the other fin."""
    frames = [payload[at : at + FRAME] for at in range(0, len(payload), FRAME)] + [b""]
    credit, granted, unacked, sent, received = MIB, MIB, 0, 0, bytearray()
    while True:
        while sent < len(frames) and len(frames[sent]) <= credit:
            data = frames[sent]
            sent += 1
            credit -= len(data)
            session.send(
                tunnel_data={"tunnel_id": tunnel_id, "seq": sent, "data": data, "fin": not data}
            )
            if sent == len(frames) // 2:
                midway()
        message = session.receive()
        assert not message.HasField("tunnel_close"), message
        credit += message.tunnel_ack.credits
        received += message.tunnel_data.data
        assert len(received) <= granted
        if message.tunnel_data.fin:
            return bytes(received)
        if (unacked := unacked + len(message.tunnel_data.data)) >= FRAME:
            session.send(tunnel_ack={"tunnel_id": tunnel_id, "credits": unacked})
            granted, unacked = granted + unacked, 0


@pytest.fixture
def gateway(stack):
    with BaseGateway(stack) as gateway:
        yield gateway


def test_a_terminator_finishes_its_tunnel_after_goaway_and_then_reconnects(stack, gateway):
    with Backend() as backend:
        backends = [{"kind": "tcp", "url": backend.url}]
        sidecar = stack.sidecar("echo", backends, address=gateway.address, wait=False)
        session, init = gateway.accept()
        assert init.service.implementation == "echo"
        assert init.credentials["api_key"] == stack.service_key.read_text().strip()

        opening = TunnelOpen(tunnel_id=WIRE_ID, target_topic=f"sv::echo::{init.service.specifier}")
        session.send(tunnel_data={"tunnel_id": WIRE_ID, "data": opening.SerializeToString()})
        received = exchange(
            session, WIRE_ID, noise(8 * MIB), midway=lambda: gateway.server.stop(PATIENCE)
        )
        assert_same(received, noise(8 * MIB))
        while not (message := session.receive()).HasField("tunnel_close"):
            pass
        assert message.tunnel_close.reason == TunnelClose.NORMAL

    with BaseGateway(stack, gateway.port) as successor:
        session.end()
        _, init = successor.accept()
        assert init.resume_session_id == "session-1"
        sidecar.wait_for_log("connected", count=2)


def test_a_caller_moves_8_mib_both_ways_with_no_answer_to_its_open(stack, gateway):
    options = ("--hint", "main", "--identity", "ag::prod::app::1")
    forward = stack.forward("sv::echo", *options, gateway=gateway.address, wait=False)
    session, init = gateway.accept()
    assert (init.agent.workspace, init.agent.implementation) == ("prod", "app")
    with connect(forward.port) as client, ThreadPoolExecutor(1) as pool:
        opening = session.receive().tunnel_open
        assert (opening.target_topic, opening.remote_hint) == ("sv::echo", "main")

        echoing = pool.submit(echo, client)
        echoing.add_done_callback(lambda _: client.close())
        assert_same(exchange(session, opening.tunnel_id, noise(8 * MIB)), noise(8 * MIB))
        echoing.result()


def test_what_overtakes_its_open_resets_it_and_reaches_no_backend(stack, gateway, listener):
    stack.expose("app", listener.url, "http://127.0.0.1:9", gateway=gateway.address, wait=False)
    session, _ = gateway.accept()

    def open_tunnel(id):
        session.send(
            tunnel_data={"tunnel_id": id, "data": TunnelOpen(tunnel_id=id).SerializeToString()}
        )

    session.send(tunnel_data={"tunnel_id": "late", "seq": 1, "data": b"first"})
    open_tunnel("late")
    session.send(tunnel_data={"tunnel_id": "late", "seq": 2, "data": b"second", "fin": True})
    assert "ahead of its open" in session.receive().tunnel_close.detail

    session.send(proxy_http_body_chunk={"request_id": "r", "is_request": True, "data": b"first"})
    head = {"request_id": "r", "method": "POST", "path": "/", "body_chunked": True}
    session.send(proxy_http_request=head)
    assert "ahead of its open" in session.receive().proxy_http_response.error.message

    open_tunnel("whole")
    session.send(tunnel_data={"tunnel_id": "whole", "seq": 1, "data": b"whole"})
    with listener.accept() as backend:
        assert receive_exactly(backend, 5) == b"whole"


@pytest.mark.parametrize("accept, streams", [("*/*", False), ("text/event-stream", True)])
def test_a_forward_streams_only_events_and_fails_a_body_ahead_of_its_head(
    stack, gateway, accept, streams
):
    options = {"listen": f"http://{LOOPBACK}:0", "gateway": gateway.address, "wait": False}
    forward = stack.forward("sv::api", "--identity", "ag::prod::app::1", **options)
    session, _ = gateway.accept()
    with connect(forward.port) as client:
        client.sendall(f"GET / HTTP/1.1\r\nHost: api\r\nAccept: {accept}\r\n\r\n".encode())
        request = session.receive().proxy_http_request
        assert request.stream_response_indefinitely == streams
        session.send(proxy_http_body_chunk={"request_id": request.request_id, "data": b"early"})
        assert receive_exactly(client, 12) == b"HTTP/1.1 502"


def test_every_gateway_keeps_one_link_and_says_so(stack, gateway, listener):
    ours = stack.start_gateway()
    with Relay(ours.port) as later:
        later.freeze()
        listed = f"{gateway.address},{later.address}"
        service = stack.expose("app", listener.url, "--every-gateway", gateway=listed, wait=False)
        session, _ = gateway.accept()
        service.wait_for_log("keeping one link")
        later.thaw()
        ours.wait_for_log("session ended")
        assert len(service.records(event="connected")) == 1
        gateway.server.stop(None)
        session.end()
        assert service.wait_for_log("connected", count=2)["gateway"] == later.address
