"""The abusive inputs. Each function is one pass, which the gateway may cut short."""

import os
import signal
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.sharedctypes import Synchronized
from typing import Any

from bench.hostile.client import (
    EXTENDED,
    Client,
    Target,
    agent,
    await_gateway,
    delimited,
    instance,
    prefixed,
    send_many,
)
from testbed import raw
from testbed.metrics import http_get
from testbed.processes import raise_descriptor_limit
from testbed.raw import frame, grpc_message
from testbed.sockets import KIB, MIB, connect
from tunnelplane.wire import tunnelplane_pb2 as pb

Abuse = Callable[[Client], None]
ABUSES: dict[str, Abuse] = {}
# The bystander's own terminator.
APP = "sv::app"
PAUSE_SECONDS = 0.05


def abuse(function: Abuse) -> Abuse:
    ABUSES[function.__name__.replace("_", "-")] = function
    return function


def repeat(name: str, target: Target, passes: "Synchronized[int]", seconds: int, nice: int) -> None:
    """A child's whole life. It ends by itself after `seconds`, even if its parent has gone."""
    signal.alarm(seconds)
    os.nice(nice)
    raise_descriptor_limit(4000)
    while True:
        with suppress(OSError, EOFError), Client(target) as client:
            ABUSES[name](client)
        passes.value += 1
        time.sleep(PAUSE_SECONDS)


def opens(count: int, target: str, **fields: Any) -> list[dict[str, Any]]:
    return [{"tunnel_id": f"t{n}", "target_topic": target, **fields} for n in range(count)]


def requests(count: int, target: str, **fields: Any) -> list[dict[str, Any]]:
    head = {"target_topic": target, "method": "POST", "path": "/"} | fields
    return [{"request_id": f"r{n}", **head} for n in range(count)]


def send_requests(client: Client, count: int, target: str, **fields: Any) -> None:
    link = client.session()
    for request in requests(count, target, **fields):
        link.send(proxy_http_request=request)
    await_gateway(link)


# With no key


@abuse
def header_blocks(client: Client) -> None:
    link, block = client.link(), b"\x20" * 16 * KIB
    for stream in range(1, 200, 2):
        link.write(frame(raw.HEADERS, 0, stream, block))
        for flags in (0, 0, raw.END_HEADERS):
            link.write(frame(raw.CONTINUATION, flags, stream, block))
    client.hold()


@abuse
def key_updates(client: Client) -> None:
    client.update_keys(100_000)


@abuse
def keyless_calls(client: Client) -> None:
    """On a link that has a session, as a proxy's pooled one would."""
    link = client.session()
    for stream in range(3, 1603, 2):
        link.write(frame(raw.HEADERS, raw.END_HEADERS | raw.END_STREAM, stream, raw.REQUEST))
    client.hold()


@abuse
def data_before_login(client: Client) -> None:
    link = client.link()
    link.start_call()
    link.send(init=agent() | {"credentials": {"api_key": "wrong"}})
    link.send(tunnel_data={"tunnel_id": "t", "data": bytes(8 * MIB)})


@abuse
def silent_links(client: Client) -> None:
    for _ in range(500):
        client.enter_context(connect(client.target.port))
    client.hold()


@abuse
def wrong_invitations(client: Client) -> None:
    link = client.link()
    for stream in range(1, 200, 2):
        join = grpc_message(init={"join": {"secret": os.urandom(32), "key_sha256": "0" * 64}})
        link.write(frame(raw.HEADERS, raw.END_HEADERS, stream, raw.REQUEST))
        link.write(frame(raw.DATA, 0, stream, join))
    link.wait_for_end()


# At the gateway's memory


@abuse
def huge_methods(client: Client) -> None:
    link = client.session()
    for request in requests(20, "sv::api::1"):
        link.send(proxy_http_request=request | {"method": uuid.uuid4().hex * (MIB // 4)})
    await_gateway(link)


@abuse
def unread_refusals(client: Client) -> None:
    link = client.session("ruleless")
    link.write(raw.settings({raw.INITIAL_WINDOW_SIZE: 0}))
    send_many(link, "tunnel_open", opens(100_000, APP))
    client.hold()


@abuse
def half_messages(client: Client) -> None:
    for _ in range(50):
        client.session().send_bytes(prefixed(bytes(8 * MIB))[:-1])
    client.hold()


@abuse
def huge_ids(client: Client) -> None:
    for _ in range(10):
        link = client.session()
        link.write(raw.settings({raw.INITIAL_WINDOW_SIZE: 0}))
        for _ in range(3):
            link.send(resolve_authority_request={"request_id": "x" * 8 * MIB})
    client.hold()


@abuse
def data_twice(client: Client) -> None:
    link, tunnels = client.session(), opens(16, client.sink())
    send_many(link, "tunnel_open", tunnels)
    await_gateway(link)
    both = delimited(3, bytes(500 * KIB)) + delimited(3, bytes(256 * KIB))
    for tunnel in 30 * tunnels:
        link.send_bytes(prefixed(delimited(23, delimited(1, tunnel["tunnel_id"].encode()) + both)))
    client.hold()


@abuse
def many_logins(client: Client) -> None:
    client.sessions([agent() for _ in range(10_000)])
    client.hold()


@abuse
def long_refusals(client: Client) -> None:
    """Each new session would renew an allowance of its own. The id looks like a key if escaped."""
    long = dict.fromkeys(("method", "path", "backend_name", "app_workspace"), "\x01" * KIB)
    link = client.session("ruleless")
    link.send(tunnel_open={"tunnel_id": "\tpk_0123456789abcdef", "target_topic": APP})
    send_many(link, "proxy_http_request", requests(500, APP, **long))
    await_gateway(link)


@abuse
def large_catalogs(client: Client) -> None:
    def catalog() -> dict[str, Any]:
        names = (uuid.uuid4().hex[:12] for _ in range(250))
        entries = [{"name": n, "kind": "tcp", "hints": [n + c for c in "abc*"]} for n in names]
        return {"catalog": {"complete": True, "backends": entries}}

    client.sessions([instance("listed") | EXTENDED | catalog() for _ in range(1000)])
    http_get(client.target.admin_address, "/metrics")
    links = [client.session(**EXTENDED) for _ in range(50)]
    question = pb.UpstreamMessage(list_services_request={}).SerializeToString()
    for link in links:
        link.send_bytes(10 * (prefixed(question) + prefixed(question + delimited(999, bytes(MIB)))))
    client.hold()


# At the gateway's time


@abuse
def empty_fields(client: Client) -> None:
    link = client.session()
    link.send_bytes(prefixed(b"\x1a\x00" * 4 * MIB))
    await_gateway(link)


@abuse
def costly_globs(client: Client) -> None:
    client.session(**instance("api", "1"))
    send_requests(client, 2, "sv::api::1", method=uuid.uuid4().hex * 32 * KIB)
    send_requests(client, 100, "sv::api::1", path="/v1/" + uuid.uuid4().hex * 500)


@abuse
def many_rules(client: Client) -> None:
    """The scene has 10,000 rules meanwhile. One allows one of these instances."""
    client.sessions([instance("many", str(n)) for n in range(1000)])
    client.session(**instance("many", "allowed"))
    client.sessions([agent() for _ in range(3000)])
    send_many(link := client.session(), "tunnel_open", opens(1000, "sv::many"))
    await_gateway(link)
    client.hold()


@abuse
def unread_log(client: Client) -> None:
    """The scene stops reading the gateway's stderr meanwhile."""
    client.sessions([agent() for _ in range(400)])


@abuse
def scrapes(client: Client) -> None:
    send_many(link := client.session(), "proxy_http_request", requests(5000, client.sink()))
    await_gateway(link)
    for _ in range(10):
        http_get(client.target.admin_address, "/metrics")


@abuse
def waiting_opens(client: Client) -> None:
    """They wait for a service whose link has just failed."""
    client.session(**instance("gone")).socket.close()
    send_many(link := client.session(**EXTENDED), "tunnel_open", opens(16_000, "sv::gone"))
    await_gateway(link)


@abuse
def busy_links(client: Client) -> None:
    links = [client.session("ruleless") for _ in range(200)]
    refused = b"".join(grpc_message(tunnel_open=each) for each in opens(200, APP))
    for link in links:
        link.send_bytes(refused)
    for link in links:
        await_gateway(link)


# Through the gateway, at the bystander's terminator


@abuse
def idle_udp(client: Client) -> None:
    link = client.session(**EXTENDED)
    for opening in opens(50, APP, protocol="UDP", remote_hint="udp", idle_timeout_ms=1):
        link.send(tunnel_open=opening)
        while not (link.next_message().WhichOneof("payload") or "").startswith("tunnel_"):
            pass
        link.send(tunnel_close={"tunnel_id": opening["tunnel_id"]})


@abuse
def udp_sources(client: Client) -> None:
    link = client.session(**EXTENDED)
    send_many(link, "tunnel_open", opens(500, APP, protocol="UDP", remote_hint="udp"))
    client.hold()


@abuse
def denied_scope(client: Client) -> None:
    link = client.session(**EXTENDED)
    link.send(tunnel_open=opens(1, APP, remote_hint="echo")[0])
    link.receive("tunnel_close")


@abuse
def endless_credit(client: Client) -> None:
    link = client.session(**EXTENDED)
    link.send(tunnel_open=opens(1, APP, remote_hint="source", resumable=True)[0])
    link.send(tunnel_ack={"tunnel_id": "t0", "limit": 2**60})
    link.socket.settimeout(1)
    for _ in range(2000):
        link.next_message()


@abuse
def inline_bodies(client: Client) -> None:
    send_requests(client, 1, client.sink(), body=bytes(5 * MIB))
    send_requests(client, 12, APP, body=bytes(8 * MIB))


@abuse
def bodiless_requests(client: Client) -> None:
    link = client.session(**EXTENDED)
    send_many(link, "proxy_http_request", requests(4096, APP, body_chunked=True))
    await_gateway(link)
    client.hold()
