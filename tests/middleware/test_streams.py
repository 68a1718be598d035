"""Stages that follow a response of any length."""

import gzip
import json
import socket
import sys
import threading
import zlib
from contextlib import ExitStack

import pytest
import yaml

from testbed import web
from testbed.docs import example
from testbed.processes import LOOPBACK, PATIENCE, wait_until
from testbed.sidecars import start_sidecar, terminator
from testbed.sockets import connect
from testbed.stack import ANY_PORT
from tests.middleware.rig import OK, fields, open_rig, plugin, send_through
from tunnelplane.middleware import capacity, following
from tunnelplane.net.sockets import raise_descriptor_limit
from tunnelplane.wire.http.messages import ResponseHead
from tunnelplane.wire.limits import KIB, MIB

TEXT = bytes(range(250)) * 4000
CODED = {
    "identity": TEXT,
    "gzip": gzip.compress(TEXT[:9]) + gzip.compress(TEXT[9:]),
    "deflate": zlib.compress(TEXT, wbits=-15),
    "deflate, gzip": gzip.compress(zlib.compress(TEXT)),
}


def follower(handle, mode, limit=100_000, **settings):
    declares = {"slot": "on_response", "body": mode, "max_body_bytes": limit}
    return plugin(handle, mode, declares, **settings)


def response(coding, data):
    return ResponseHead(200, fields({"Content-Encoding": coding})), data[:1], data[1:30], data[30:]


@pytest.mark.parametrize("coding", CODED)
async def test_the_tail_and_every_piece_are_shown_decoded(clock, coding):
    tails, calls = [], []
    stages = follower(tails.append, "tail"), follower(calls.append, "stream")
    await send_through(*stages, response=response(coding, CODED[coding]))
    assert [(tail.body, tail.truncated) for tail in tails] == [(TEXT[-100_000:], True)]
    *pieces, last = calls
    assert b"".join(piece.body for piece in pieces) == TEXT
    assert all(piece.more and len(piece.body) <= 100_000 for piece in pieces)
    assert (last.more, last.body, last.truncated) == (False, b"", False)


@pytest.mark.parametrize(
    ("coding", "data"),
    [("br", TEXT), ("gzip", TEXT), ("gzip", CODED["gzip"][:-1]), ("deflate", CODED["deflate"] * 2)],
    ids=["unknown", "plain", "cut", "trailing"],
)
async def test_a_response_that_cannot_be_decoded_fails_the_stage(clock, coding, data):
    tails, calls = [], []
    async with open_rig(follower(tails.append, "tail"), follower(calls.append, "stream")) as rig:
        await rig.send(response=response(coding, data))
    assert (tails, calls[-1].truncated, rig.counts.errors.total()) == ([], True, 2)


async def test_a_stage_that_lags_too_far_is_told_so(clock, monkeypatch):
    monkeypatch.setattr(following, "MAX_BACKLOG_BYTES", 10)
    calls = []
    await send_through(follower(calls.append, "stream"), response=(OK, b"a" * 9, b"bb"))
    assert [(call.more, call.truncated) for call in calls] == [(False, True)]


@pytest.mark.parametrize(
    ("accepted", "offered"),
    [("br, GZIP;q=0.5, zstd, *", "GZIP;q=0.5"), ("br", "identity"), (None, "identity")],
)
async def test_the_backend_is_offered_only_codings_that_can_be_read(clock, accepted, offered):
    headers = {"accept-encoding": accepted} if accepted else {}
    sent = await send_through(follower(lambda exchange: None, "tail"), headers=headers)
    assert sent.headers["accept-encoding"] == offered


async def test_a_request_whose_response_might_not_be_read_gets_503(clock, monkeypatch):
    monkeypatch.setattr(capacity, "BUDGET_BYTES", capacity.RESPONSE_ROOM_BYTES + 10)
    async with open_rig(follower(lambda exchange: None, "tail")) as rig:
        under_way = rig.begin()
        under_way.note_head(OK)
        under_way.note_data(b"a" * 11)
        assert rig.shared.budget.used == 11
        sent = await rig.send()
        assert (sent.status, sent.denial["code"]) == (503, "middleware.budget_exhausted")
        under_way.finish("")
        await rig.settle()
        assert (await rig.send()).status == 200


def read_to_the_end(client):
    last = b""
    while not last.endswith(b"\r\n0\r\n\r\n"):
        data = client.recv(MIB)
        assert data
        last = (last + data)[-7:]


def test_the_manual_s_meter_counts_every_token_across_a_reload(shared_stack):
    raise_descriptor_limit()
    streams, event = 1000, b'data: {"text": "' + b"a" * 1000 + b'"}\n\n'
    (shared_stack.directory / "meter.py").write_text(example("middleware.md", "python", "SPENT"))
    entries = yaml.safe_load(example("middleware.md", "yaml", "meter:Meter"))
    total = sum(range(streams + 1))
    entries["network_middlewares"][0]["config"]["tokens"] = total
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server((LOOPBACK, 0)))
        listener.settimeout(PATIENCE)
        url = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        node = start_sidecar(
            shared_stack,
            "llm",
            env={"PYTHONPATH": ":".join([str(shared_stack.directory), *sys.path])},
            admin={"listen": ANY_PORT},
            terminator=terminator({"name": "api", "url": url, "idle_timeout_ms": -1}),
            **entries,
        )
        port = shared_stack.forward("sv::llm", listen=f"http://{ANY_PORT}").port

        def held():
            return node.metrics().total("tunnelplane_middleware_budget_bytes")

        pairs = []
        for _ in range(streams + 1):
            client = stack.enter_context(connect(port))
            client.sendall(web.request_bytes("/v1/chat"))
            server = stack.enter_context(listener.accept()[0])
            server.recv(MIB)
            server.sendall(web.CHUNKED + web.chunk(event * 20))
            pairs.append((client, server))
        wait_until(lambda: held() == len(pairs) * 16 * KIB, "every tail")
        node.reload(lambda settings: None)
        node.wait_for_log("reloaded")

        def finish(server, tokens, events=0):
            usage = b'data: {"usage": {"total_tokens": %d}}\n\n' % tokens
            server.sendall(web.chunk(event * events + usage) + b"0\r\n\r\n")

        for tokens, (_, server) in enumerate(pairs[:-1]):
            finish(server, tokens)
        (long := threading.Thread(target=finish, args=(pairs[-1][1], streams, 50_000))).start()
        for client, _ in reversed(pairs):
            read_to_the_end(client)
        long.join()
        wait_until(lambda: held() == 0, "every stage")
        refusal = web.fetch(port, "/v1/chat")
    assert (refusal.status, json.loads(refusal.body)["message"]) == (
        429,
        f"{total} tokens are spent",
    )
