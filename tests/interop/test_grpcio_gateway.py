"""Our clients against a grpcio server that plays a gateway without our extension."""

import contextlib
import queue
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from scitrera_aether_client.proto import aether_pb2_grpc
from scitrera_aether_client.proto.aether_pb2 import DownstreamMessage, TunnelClose, TunnelOpen

from testbed.processes import LOOPBACK, PATIENCE
from testbed.sockets import KIB, MIB, Backend, assert_same, connect, echo, noise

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
