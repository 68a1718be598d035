"""A peer who breaks the protocol, or reaches for another's tunnel, harms only itself."""

import socket
import struct
from contextlib import suppress

import pytest

from testbed import raw
from testbed.raw import frame, grpc_message, raw_session
from testbed.sockets import (
    KIB,
    MIB,
    Listener,
    assert_carries,
    connect,
    noise,
    receive_all,
    receive_exactly,
)
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import EXTENSION_URI

EXTENDED = {"extensions": [{"uri": EXTENSION_URI}]}


@pytest.fixture(scope="module")
def backend():
    with Listener() as backend:
        yield backend


@pytest.fixture(scope="module")
def stack(shared_stack, backend):
    shared_stack.expose("app::one", backend.url)
    shared_stack.forward("sv::app", "--resume-grace", "0")
    return shared_stack


@pytest.fixture(autouse=True)
def bystander(stack, backend):
    with backend.pair(stack.nodes[2].port) as ends:
        assert_carries(*ends)
        yield
        assert_carries(*ends)


@pytest.mark.parametrize("data", [noise(4 * KIB), b"GET / HTTP/1.1\r\n\r\n", raw.PREFACE])
def test_what_is_not_tls_ends_its_link(stack, data):
    with connect(stack.gateway.port) as connection, suppress(ConnectionResetError):
        connection.sendall(data)
        receive_all(connection)


BAD_BYTES = {
    "garbage": noise(64 * KIB),
    "oversized-frame": frame(raw.DATA, 0, 1, bytes(2**24 - 1)),
    "oversized-message": frame(raw.DATA, 0, 1, struct.pack(">BI", 0, 2**32 - 1)),
    "compressed-message": frame(raw.DATA, 0, 1, struct.pack(">BI", 1, 1) + b"x"),
    "malformed-message": frame(raw.DATA, 0, 1, struct.pack(">BI", 0, 3) + b"\xff\xff\xff"),
    "truncated-message": frame(raw.DATA, raw.END_STREAM, 1, struct.pack(">BI", 0, 9) + b"x"),
    "padding-past-the-end": frame(raw.DATA, raw.PADDED, 1, b"\x09x"),
    "bad-header-block": frame(raw.HEADERS, raw.END_HEADERS, 3, b"\xff" * 16),
}


@pytest.mark.parametrize("kind", BAD_BYTES)
def test_bad_framing_ends_its_session(stack, kind):
    with raw_session(stack) as link:
        with suppress(ConnectionError):
            link.write(BAD_BYTES[kind])
        status = link.wait_for_end()
        assert status is None or status.code


def open_tunnel(link, backend, tunnel_id="t"):
    """The backend's end of a new tunnel."""
    link.send(tunnel_open={"tunnel_id": tunnel_id, "target_topic": "sv::app"})
    return backend.accept()


def assert_uploads(link, server, offset=None):
    link.send(tunnel_data={"tunnel_id": "t", "data": b"mine", "offset": offset})
    assert receive_exactly(server, 4) == b"mine"


def test_a_link_that_ends_inside_a_frame_delivers_none_of_it(stack, backend):
    with raw_session(stack) as link, open_tunnel(link, backend) as server:
        message = grpc_message(tunnel_data={"tunnel_id": "t", "data": bytes(KIB)})
        link.write(frame(raw.DATA, 0, 1, message)[:-1])
        link.socket.shutdown(socket.SHUT_WR)
        with pytest.raises(ConnectionResetError):
            server.recv(1)


def test_padding_tiny_frames_and_changing_settings_are_not_faults(stack, backend):
    with raw_session(stack) as link, open_tunnel(link, backend) as server:
        for size, padding in ((1, 0), (7, 255), (4 * KIB, 1)):
            link.write(raw.settings({raw.MAX_FRAME_SIZE: 16 * KIB + size}))
            link.write(raw.settings({raw.INITIAL_WINDOW_SIZE: MIB + size}))
            link.write(frame(0xEE, payload=b"a frame of an unknown type"))
            data = noise(40 * size)
            link.send_bytes(
                grpc_message(tunnel_data={"tunnel_id": "t", "data": data}), size, padding
            )
            assert receive_exactly(server, len(data)) == data
            server.sendall(b"!")
            assert link.receive("tunnel_data").data == b"!"


def round_trip_to_the_gateway(link):
    """Once this returns, the gateway has dealt with everything sent before."""
    link.send(tunnel_open={"tunnel_id": "last", "target_topic": "sv::absent"})
    while link.receive("tunnel_close").tunnel_id != "last":
        pass


def test_no_session_can_write_to_ack_or_close_the_tunnel_of_another(stack):
    service = {"implementation": "raw", "specifier": "one"}
    with (
        raw_session(stack, stack.service_key, service=service) as terminator,
        raw_session(stack) as owner,
        raw_session(stack) as caller,
        raw_session(stack, stack.service_key, service=service | {"specifier": "two"}) as twin,
    ):
        owner.send(tunnel_open={"tunnel_id": "t", "target_topic": "sv::raw::one"})
        wire_id = terminator.receive("tunnel_data").tunnel_id
        for intruder in (caller, twin):
            for tunnel_id in ("t", wire_id):
                intruder.send(tunnel_data={"tunnel_id": tunnel_id, "seq": 1, "data": b"forged"})
                intruder.send(tunnel_ack={"tunnel_id": tunnel_id, "credits": 1})
                intruder.send(tunnel_close={"tunnel_id": tunnel_id})
            round_trip_to_the_gateway(intruder)

        owner.send(tunnel_data={"tunnel_id": "t", "data": b"up"})
        assert terminator.next_message().tunnel_data.data == b"up"
        terminator.send(tunnel_data={"tunnel_id": wire_id, "seq": 1, "data": b"down"})
        while (message := owner.next_message()).HasField("config"):
            pass
        assert message.tunnel_data.data == b"down"


def test_data_that_looks_like_an_open_stays_data(stack, backend):
    posing = pb.TunnelOpen(tunnel_id="t", target_topic="sv::app::one").SerializeToString()
    with raw_session(stack) as link, open_tunnel(link, backend) as server:
        link.send(tunnel_data={"tunnel_id": "t", "seq": 0, "data": posing})
        assert receive_exactly(server, len(posing)) == posing


def test_a_resume_token_serves_only_its_owner_and_only_while_the_tunnel_lives(stack, backend):
    def resume(link, tunnel_id):
        opening = {"tunnel_id": tunnel_id, "target_topic": accept.instance_topic}
        position = {"limit": MIB}
        resuming = {
            "session_token": accept.session_token,
            "resume": {"epoch": 1, "position": position},
        }
        link.send(tunnel_open=opening | resuming)
        while not (answer := link.next_message()).WhichOneof("payload").startswith("tunnel_"):
            pass
        return answer

    with raw_session(stack, **EXTENDED) as owner, raw_session(stack, **EXTENDED) as thief:
        owner.send(tunnel_open={"tunnel_id": "t", "target_topic": "sv::app", "resumable": True})
        with backend.accept() as server:
            accept = owner.receive("tunnel_accept")
            assert len(accept.session_token) >= 22
            assert resume(thief, "stolen").tunnel_close.reason != pb.TunnelClose.NORMAL
            assert_uploads(owner, server, offset=0)
            owner.send(tunnel_close={"tunnel_id": "t", "reason": pb.TunnelClose.PEER_RESET})
            with pytest.raises(ConnectionResetError):
                server.recv(1)
        assert resume(owner, "late").tunnel_close.reason != pb.TunnelClose.NORMAL
