"""Sidecars from files, a web server, and both sides of Aether's protocol on grpcio."""

import contextlib
import http.client
import http.server
import json
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import yaml
from scitrera_aether_client.proto import aether_pb2 as aether
from scitrera_aether_client.proto import aether_pb2_grpc

from testbed.processes import LOOPBACK, PATIENCE

# Else channels to one address share a connection, whose window grows to hide a stalled reader.
_OWN_SMALL_LINK = [("grpc.use_local_subchannel_pool", 1), ("grpc.http2.bdp_probe", 0)]


def start_sidecar(stack, name, *child, gateway=None, wait=True, env=None, **sections):
    """A sidecar that connects as sv::NAME::1."""
    link = {"api_key_path": str(stack.service_key), "tls": {"ca_file": str(stack.ca)}}
    settings = {
        "gateway": link | (gateway or {}),
        "service": {"implementation": name, "specifier": "1"},
    }
    if "address" not in settings["gateway"]:
        settings["gateway"]["address"] = stack.gateway.address
    config = stack.directory / f"{name}.yaml"
    config.write_text(yaml.safe_dump(settings | sections))
    node = stack.start(
        "sidecar", "-config", config, "--", *child, pump=stack.pumps.service, env=env
    )
    node.config = config
    if wait:
        node.wait_for_log("connected")
    return node


def terminator(*backends):
    return {"enabled": True, "backends": list(backends)}


def relay(*targets, mode="reject", **settings):
    clamp = {"mode": mode, "allowed_targets": list(targets)}
    defaults = {"enabled": True, "listen": f"{LOOPBACK}:0", "allowed_ops": "sandbox-tunnels"}
    return defaults | {"target_topic_clamp": clamp} | settings


def relay_address(node):
    return node.wait_for_log("relay listening")["address"]


def get(port, path="/"):
    """The status, and the body as JSON."""
    with contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, timeout=PATIENCE)) as web:
        web.request("GET", path)
        response = web.getresponse()
        return response.status, json.loads(response.read())


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if self.path.endswith("/slow"):
            self.server.waiting.set()
            assert self.server.release.wait(PATIENCE)
        headers = {name.lower(): value for name, value in self.headers.items()}
        self._answer(json.dumps({"server": self.server.name, "headers": headers}).encode())

    def do_POST(self):
        if self.headers["content-length"]:
            self._answer(self.rfile.read(int(self.headers["content-length"])))
            return
        chunks = []
        while chunk := self.rfile.read(int(self.rfile.readline(), 16) + 2)[:-2]:
            chunks.append(chunk)
        self._answer(b"".join(chunks))

    def _answer(self, body):
        with contextlib.suppress(ConnectionError):
            self.send_response(200)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class Web(http.server.ThreadingHTTPServer):
    """Describes a GET, and echoes a POST. A path that ends in /slow waits for `release`."""

    def __init__(self, name="web"):
        super().__init__((LOOPBACK, 0), _Handler)
        self.name = name
        self.url = f"http://{LOOPBACK}:{self.server_port}"
        self.waiting, self.release = threading.Event(), threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exc_info):
        self.release.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        pass  # the product resets the connections that it gives up


class _Peer:
    def __init__(self, outgoing_type):
        self._type = outgoing_type
        self._outgoing, self._incoming = queue.Queue(), queue.Queue()

    def send(self, **member):
        self.send_bytes(self._type(**member).SerializeToString())

    def send_bytes(self, encoded):
        self._outgoing.put(encoded)

    def next_message(self):
        message = self._incoming.get(timeout=PATIENCE)
        if isinstance(message, Exception):
            raise message
        return message

    def receive(self, member):
        """The very next message, which must be of this kind."""
        message = self.next_message()
        assert message.WhichOneof("payload") == member, str(message)[:500]
        return getattr(message, member)

    def _read(self, messages):
        try:
            for message in messages:
                self._incoming.put(message)
            self._incoming.put(EOFError())
        except grpc.RpcError as error:
            self._incoming.put(error)


class Sandbox(_Peer, contextlib.AbstractContextManager):
    """A client of a relay. It claims an identity and a key that are not its own."""

    def __init__(self, address, greet=True, read=True, **init):
        super().__init__(aether.UpstreamMessage)
        self._channel = grpc.insecure_channel(address, options=_OWN_SMALL_LINK)
        connect = self._channel.stream_stream(
            "/aether.v1.AetherGateway/Connect",
            response_deserializer=aether.DownstreamMessage.FromString,
        )
        self.call = connect(iter(self._outgoing.get, None))
        if read:
            threading.Thread(target=self._read, args=(self.call,), daemon=True).start()
        if greet:
            claim = init or {"user": {"user_id": "root", "window_id": "1"}}
            self.send(init={"credentials": {"api_key": "stolen"}, **claim})
            self.ack = self.receive("connection_ack") if read else next(self.call).connection_ack

    def __exit__(self, *exc_info):
        self._outgoing.put(None)
        self._channel.close()


class BaseGateway(_Peer, aether_pb2_grpc.AetherGatewayServicer):
    """A gateway without the extension, played by the test."""

    def __init__(self):
        super().__init__(aether.DownstreamMessage)
        self._server = grpc.server(ThreadPoolExecutor(2))
        aether_pb2_grpc.add_AetherGatewayServicer_to_server(self, self._server)
        self.address = f"{LOOPBACK}:{self._server.add_insecure_port(f'{LOOPBACK}:0')}"

    def __enter__(self):
        self._server.start()
        return self

    def hang_up(self):
        self._outgoing.put(None)

    def __exit__(self, *exc_info):
        self.hang_up()
        self._server.stop(0).wait()

    def Connect(self, messages, context):
        self.init = next(messages).init
        yield aether.DownstreamMessage(connection_ack={"session_id": "base-session"})
        threading.Thread(target=self._read, args=(messages,), daemon=True).start()
        yield from map(aether.DownstreamMessage.FromString, iter(self._outgoing.get, None))
