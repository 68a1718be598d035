"""`websockets` client, forward, gateway, expose, `websockets` server."""

import base64
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from websockets.exceptions import InvalidStatus

from testbed import sockets
from testbed.docs import example
from testbed.processes import LOOPBACK, PATIENCE, wait_until
from testbed.relay import Relay
from testbed.sockets import KIB, MIB, noise
from testbed.stack import on_pumps
from testbed.web import read_head
from testbed.websocket import UPGRADE, close_frame, connect, drop, raw_upgrade, receive

LISTEN = f"ws://{LOOPBACK}:0"


@pytest.fixture(scope="module")
def service(shared_stack, backend):
    below = f"below=ws://me:p%40ss@{LOOPBACK}:{backend.port}/app/?key=1"
    return shared_stack.expose("chat", backend.url, below)


@pytest.fixture(scope="module")
def forward(shared_stack, service):
    return shared_stack.forward("sv::chat", listen=LISTEN)


@pytest.fixture(scope="module")
def port(forward):
    return forward.port


@pytest.fixture(params=["from the client", "from the backend"])
def ends(request, port, backend):
    """The end that acts, and the one that sees it."""
    with connect(port) as client, backend.accept() as server:
        yield (client, server) if request.param == "from the client" else (server, client)


def test_messages_keep_their_boundaries_and_kinds(ends):
    messages = ["", b"", "héllo 🌍", b"\xff\xfe", "\0", noise(300 * KIB), *map(str, range(600))]
    for message in messages:
        ends[0].send(message)
    ends[0].send(["in ", "pieces"])
    assert [receive(ends[1]) for _ in messages] == messages
    assert receive(ends[1]) == "in pieces"


def test_a_burst_of_tiny_messages_behind_the_handshake_comes_back_in_order(port):
    numbers = [number.to_bytes(2) for number in range(2000)]
    burst = b"".join(b"\x82\x82\0\0\0\0" + number for number in numbers)
    with sockets.connect(port) as sock:
        sock.sendall(UPGRADE.format("/echo").encode() + burst)
        assert read_head(sock).startswith("HTTP/1.1 101")
        echoed = b"".join(b"\x82\2" + number for number in numbers)
        assert sockets.receive_exactly(sock, len(echoed)) == echoed


def test_the_largest_message_passes_both_ways(port):
    with connect(port, "/echo") as client:
        client.send(noise(16 * MIB))
        sockets.assert_same(receive(client), noise(16 * MIB))


@pytest.mark.parametrize("text", [False, True])
def test_a_larger_message_closes_both_ends_with_1009(ends, text):
    ends[0].send("before")
    ends[0].send("é" * (8 * MIB) + "!" if text else bytes(16 * MIB + 1))
    assert receive(ends[1]) == "before"
    assert [close_frame(end)[0] for end in ends] == [1009, 1009]


@pytest.mark.parametrize(
    ("code", "reason"), [(4001, "é" * 61), (1000, ""), (1001, "bye"), (1013, "later"), (None, "")]
)
def test_a_close_arrives_as_sent_behind_the_last_message(ends, code, reason):
    ends[0].send("last")
    ends[0].close(code, reason)
    assert receive(ends[1]) == "last"
    assert close_frame(ends[1]) == (code or 1005, reason)


def test_a_dropped_connection_is_dropped_at_the_far_end_with_no_close_frame(ends):
    ends[0].send("last")
    drop(ends[0])
    assert receive(ends[1]) == "last"
    assert close_frame(ends[1]) is None


def test_pings_are_answered(ends):
    assert ends[0].ping().wait(PATIENCE)


def test_a_reader_who_stops_holds_back_the_sender_and_then_gets_everything(port, backend):
    sock, _ = raw_upgrade(port)
    frame = b"\x82\xfe\xff\xff" + bytes(4 + 0xFFFF)
    with backend.accept() as server, sock:
        sock.settimeout(0.5)
        sent = 0
        with pytest.raises(TimeoutError):
            while sent < 3000:
                sock.sendall(frame)
                sent += 1
        with connect(port, "/echo") as other:
            other.send("unaffected")
            assert receive(other) == "unaffected"
        assert all(receive(server) == bytes(0xFFFF) for _ in range(sent))


@pytest.mark.parametrize(("offered", "chosen"), [(["one", "two"], "two"), (["one"], None)])
def test_the_client_sees_the_backends_subprotocol(port, backend, offered, chosen):
    with connect(port, subprotocols=offered) as client, backend.accept() as server:
        assert client.subprotocol == server.subprotocol == chosen


def test_path_query_and_headers_arrive_but_no_identity_can_be_forged(port, backend):
    own = [("Cookie", "a=1; b=2"), ("Authorization", "Bearer t"), ("X-Two", "1"), ("X-Two", "2")]
    forged = ["X-Auth-User-ID", "x-auth-anything", "X_Auth_User_ID", "X-Aether-Caller-Topic"]
    headers = own + [(name, "forged") for name in forged]
    path = "/a%20b/c?x=1&y=%2F"
    with (
        connect(port, path, additional_headers=headers, origin="https://app.test") as client,
        backend.accept() as server,
    ):
        seen = server.request.headers
        assert (server.request.path, seen["Origin"]) == (path, "https://app.test")
        assert all(value in seen.get_all(name) for name, value in own)
        assert "forged" not in str(seen)
        assert seen["X-Aether-Caller-Topic"].startswith("ag::")
        assert seen["Host"] == f"{LOOPBACK}:{backend.port}"
        assert client.response.headers.get_all("Set-Cookie") == ["a=1", "b=2; Path=/"]


def test_a_path_never_leaves_the_backends_url(shared_stack, service, backend):
    port = shared_stack.forward("sv::chat", "--hint", "below", listen=LISTEN).port
    for asked, expected in {
        "/": "/app/?key=1",
        "/room?x=1": "/app/room?key=1&x=1",
        "/../../admin": "/app/admin?key=1",
        "/%2e%2E/admin": "/app/admin?key=1",
        "//elsewhere/x": "/app/elsewhere/x?key=1",
    }.items():
        with raw_upgrade(port, asked)[0], backend.accept() as server:
            assert server.request.path == expected
            credentials = server.request.headers["Authorization"].removeprefix("Basic ")
            assert base64.b64decode(credentials) == b"me:p@ss"
            drop(server)
    for asked in "/..%2fadmin", "/..;/admin", "@elsewhere/", "http://elsewhere/":
        sock, head = raw_upgrade(port, asked)
        with sock:
            assert head.startswith(b"HTTP/1.1 400")


@pytest.mark.parametrize(("refusal", "status"), [(401, 401), (404, 404), (200, 502), (302, 502)])
def test_a_refused_upgrade_fails_the_clients_handshake(forward, refusal, status):
    with pytest.raises(InvalidStatus) as raised, connect(forward.port, f"/refuse/{refusal}"):
        pass
    assert raised.value.response.status_code == status
    assert f"HTTP {refusal}" in raised.value.response.body.decode()
    forward.wait_for_refusal(f"HTTP {refusal}")


@pytest.mark.parametrize(
    "request_bytes", [b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", b"\x16\3\1\0\r\n\r\n"]
)
def test_what_is_no_upgrade_is_refused(forward, request_bytes):
    with sockets.connect(forward.port) as sock:
        sock.sendall(request_bytes)
        assert sockets.receive_all(sock).startswith(b"HTTP/1.1 400")
    forward.wait_for_refusal("WebSocket client")


@pytest.mark.parametrize(("frame", "code"), [(b"\x81\x81\0\0\0\0\xff", 1007), (b"\x81\1x", 1002)])
def test_a_bad_frame_closes_both_ends(port, backend, frame, code):
    sock, _ = raw_upgrade(port)
    with sock, backend.accept() as server:
        sock.sendall(frame)
        assert close_frame(server)[0] == code
        answer = sockets.receive_all(sock)
        assert (answer[0], int.from_bytes(answer[2:4])) == (0x88, code)


def test_ended_websockets_give_back_their_descriptors(port, forward, service, backend):
    before = forward.descriptors(), service.descriptors()
    for number in range(30):
        with connect(port) as client, backend.accept() as server:
            end = client if number % 4 < 2 else server
            drop(end) if number % 2 else end.close()
        sockets.connect(port).close()
    wait_until(
        lambda: forward.descriptors() <= before[0] and service.descriptors() <= before[1],
        "the descriptors to be closed",
    )


def test_a_websocket_survives_cut_links(shared_stack, backend):
    rng = random.Random(0)
    messages = [rng.randbytes(rng.choice([1, 500, 1500 * KIB])) for _ in range(30)]
    with Relay(shared_stack.gateway.port) as relay, ThreadPoolExecutor(1) as pool:
        shared_stack.expose("cut", backend.url, gateway=f"{LOOPBACK}:{relay.port}")
        node = shared_stack.forward("sv::cut", listen=LISTEN, gateway=f"{LOOPBACK}:{relay.port}")
        with connect(node.port, "/echo") as client:
            for half in messages[:15], messages[15:]:
                sending = pool.submit(lambda half=half: [client.send(each) for each in half])
                assert receive(client) == half[0]
                assert relay.cut() == 2
                assert [receive(client) for _ in half[1:]] == half[1:]
                sending.result()


def test_a_service_that_stops_closes_its_clients_with_1001(shared_stack, backend):
    node = shared_stack.expose("brief", "--resume-grace", "0", backend.url)
    with connect(shared_stack.forward("sv::brief", listen=LISTEN).port, "/echo") as client:
        node.kill()
        assert close_frame(client)[0] == 1001


def test_limits_and_revocation_reach_the_client_with_their_causes(stack, backend):
    def status(node):
        sock, head = raw_upgrade(node.port, "/echo")
        with sock:
            return int(head.split()[1])

    gateway = stack.start_gateway(quotas={"proxy": {"max_concurrent_tunnels_per_workspace": 1}})
    node = stack.forward("sv::strict", listen=LISTEN)
    assert status(node) == 503
    stack.sidecar("strict", [{"kind": "ws", "url": backend.url, "max_bytes": 1000}])
    with connect(node.port, "/echo") as client:
        assert status(node) == 429
        client.send(bytes(2000))
        code, reason = close_frame(client)
        assert (code, "byte cap" in reason) == (1000, True)
    with connect(node.port, "/echo") as client:
        gateway.reload(lambda file: file.update(acl=[]))
        code, reason = close_frame(client)
        assert (code, "ACL_DENIED" in reason) == (1011, True)
    assert status(node) == 403


@on_pumps("native")
def test_the_manuals_commands(stack, backend):
    text = example("websocket.md", "sh", "expose").replace(":9000", ":0")
    node = stack.start_on_dev_gateway(text.replace(":8765", f":{backend.port}").splitlines())
    with connect(node.port, "/echo") as client:
        client.send("hello")
        assert receive(client) == "hello"
