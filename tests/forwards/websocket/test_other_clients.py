"""A browser, and Aether's Python SDK as a caller without the extension."""

import socket
import uuid

import pytest
from scitrera_aether_client import AgentClient, tunnel

from testbed.processes import LOOPBACK, Process, program
from testbed.sockets import MIB, noise
from testbed.websocket import close_frame, drop, receive, record

PAGE = """<!doctype html><script>
const open = (path, protocols) => new WebSocket(`ws://127.0.0.1:PORT${path}`, protocols);
const next = (socket, event) => new Promise(done => socket.addEventListener(event, done));
(async () => {
  const refused = await next(open("/refuse/403"), "close");
  const socket = open("/page?x=1", ["one", "two"]);
  socket.onmessage = event => socket.send(event.data);
  const closed = await next(socket, "close");
  const report = open("/report");
  await next(report, "open");
  report.send([refused.code, socket.protocol, closed.code, closed.reason, closed.wasClean].join());
  report.close(4002, "seen");
})();
</script>"""

pytestmark = pytest.mark.parametrize("pumps", ["native"], indirect=True)


@pytest.fixture(scope="module")
def service(shared_stack, backend):
    shared_stack.expose("chat", backend.url)
    return "sv::chat"


@pytest.fixture
def dial(shared_stack, service, sdk_tunnels):
    key = shared_stack.caller_key.read_text().strip()
    tls = {"tls_enabled": True, "tls_root_cert_path": str(shared_stack.ca)}
    identity = "default", "sdk", uuid.uuid4().hex
    with AgentClient(*identity, credentials={"x-api-key": key}, auto_reconnect=False, **tls) as sdk:
        sdk.connect(shared_stack.gateway.address)
        yield lambda **metadata: tunnel.tunnel_dial(sdk, service, "ws", metadata=metadata)


def read_exactly(stream, size):
    data = b""
    while len(data) < size:
        piece = stream.read(size - len(data))
        assert piece
        data += piece
    return data


def read_record(stream):
    return read_exactly(stream, int.from_bytes(read_exactly(stream, 4)))


def test_a_page_in_chromium(shared_stack, service, backend, tmp_path):
    port = shared_stack.forward(service, listen=f"ws://{LOOPBACK}:0").port
    page = tmp_path / "page.html"
    page.write_text(PAGE.replace("PORT", str(port)))
    with Process(
        *(program("chromium", "chromium"), "--headless", "--no-sandbox", "--disable-gpu"),
        *("--disable-background-networking", "--no-proxy-server", "--remote-debugging-port=0"),
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
        *(f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()),
        with_children=True,
    ):
        with backend.accept(timeout=90) as server:
            assert server.request.path == "/page?x=1"
            assert "Chrome" in server.request.headers["User-Agent"]
            for message in "héllo 🌍", noise(3 * MIB):
                server.send(message)
                assert receive(server) == message
            server.close(4001, "bye")
        with backend.accept() as report:
            assert receive(report) == "1006,two,4001,bye,true"
            assert close_frame(report) == (4002, "seen")


@pytest.mark.parametrize(("kind", "message"), [("", b"hi"), ("text", "hi")])
def test_untagged_records_are_of_one_kind_and_a_close_is_a_fin(dial, backend, kind, message):
    with dial(ws_message_kind=kind) as stream, backend.accept() as server:
        stream.write(record(b"hi") * 2)
        assert [receive(server), receive(server)] == [message, message]
        server.send("é")
        server.send(noise(2 * MIB))
        assert [read_record(stream), read_record(stream)] == ["é".encode(), noise(2 * MIB)]
        server.close(4001)
        assert stream.read() == b""


def test_tagged_records_with_a_subprotocol_and_headers(dial, backend):
    headers = "X-One=a=b; X-Auth-User-ID=root;Host=elsewhere"
    with (
        dial(ws_framing="tagged", subprotocols="one, two", headers=headers) as stream,
        backend.accept() as server,
    ):
        assert server.request.headers["X-One"] == "a=b"
        assert not {"root", "elsewhere"} & {
            value for _, value in server.request.headers.raw_items()
        }
        assert read_record(stream) == b"\xfftwo"
        stream.write(record(b"\1text") + record(b"\0bytes"))
        assert [receive(server), receive(server)] == ["text", b"bytes"]
        server.send("reply")
        stream.shutdown(socket.SHUT_WR)
        assert close_frame(server) == (1000, "")
        assert (read_record(stream), stream.read()) == (b"\1reply", b"")


@pytest.mark.parametrize(
    ("written", "code"),
    [
        (record(b"\xfe\x0f\xa1"), 1011),
        (record(b"\1\xff"), 1007),
        ((16 * MIB + 1).to_bytes(4), 1009),
        (record(b"\0cut short")[:-1], 1011),
    ],
)
def test_a_bad_record_is_an_error_at_both_ends(dial, backend, written, code):
    with dial(ws_framing="tagged") as stream, backend.accept() as server:
        stream.write(written)
        if b"cut" in written:
            stream.shutdown(socket.SHUT_WR)
        assert close_frame(server)[0] == code
        with pytest.raises(tunnel.TunnelError, match="correct the program"):
            stream.read()


def test_a_dropped_backend_is_a_reset(dial, backend):
    with dial() as stream, backend.accept() as server:
        stream.write(record(b"connected"))
        receive(server)
        drop(server)
        with pytest.raises(tunnel.TunnelPeerResetError):
            stream.read()


def test_unknown_metadata_values_are_refused(dial):
    with dial(ws_framing="other") as stream, pytest.raises(tunnel.TunnelError, match="use tagged"):
        stream.read()
