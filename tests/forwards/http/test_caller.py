"""`forward http://` before a sidecar. Most tests play both the client and the backend."""

import contextlib
import json
import socket
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from testbed import web
from testbed.processes import wait_until
from testbed.sockets import (
    MIB,
    abort,
    assert_same,
    closed_port,
    connect,
    fill,
    noise,
    receive_all,
    receive_exactly,
)
from testbed.stack import ANY_PORT
from testbed.web import CHUNKED, LAST_CHUNK, chunk, fetch, outcome, read_head, read_response

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
HTTP = f"http://{ANY_PORT}"


@pytest.fixture(scope="module")
def sidecar(shared_stack, reporter, manual):
    def backend(name, server, **settings):
        return {"name": name, "url": web.url_of(server), "allow_paths": [f"/{name}/*"]} | settings

    with closed_port() as closed:
        backends = [
            *(backend(mode, reporter, header_mode=mode) for mode in ("strict", "both")),
            backend("small", reporter, max_body_bytes=1000, allow_methods=["POST"]),
            backend("manual", manual, max_body_bytes=-1),
            backend("hasty", manual, idle_timeout_ms=500),
            backend("down", manual, url=f"http://127.0.0.1:{closed}"),
        ]
        yield shared_stack.sidecar("app", backends)


@pytest.fixture(scope="module")
def initiator(shared_stack, sidecar):
    return shared_stack.forward("sv::app", listen=HTTP)


@pytest.fixture(scope="module")
def port(initiator):
    return initiator.port


@contextlib.contextmanager
def ends(port, listener, request=None):
    """The client's and the backend's sockets, once the request's head has arrived."""
    with connect(port) as client:
        client.sendall(request or web.request_bytes("/manual/"))
        with listener.accept() as backend:
            read_head(backend)
            yield client, backend


def upload(size):
    return web.request_bytes("/manual/", f"Content-Length: {size}", method="PUT")


def test_the_backend_is_told_who_calls_and_nobody_else_can_say(port, reporter):
    sent = "Authorization: a", "x_auth_user_id: root", "X-Auth-Token: b", "Via: 1", "Via: 2"
    for mode, own in (("strict", sent[3:]), ("both", (sent[0], *sent[2:]))):
        seen = json.loads(fetch(port, f"/{mode}/", *sent).body)["headers"]
        lines = [f"{name}: {value}" for name, value in seen]
        assert tuple(line for line in lines if line in sent) == own
        assert dict(seen)["X-Auth-User-ID"].startswith("ag::default::forward::")
        assert dict(seen)["Host"] == f"127.0.0.1:{reporter.port}"


def test_lists_see_the_normalised_path_without_its_query(port):
    assert json.loads(fetch(port, "/x/../strict?a=/../b").body)["path"] == "/strict?a=/../b"
    for path in ("/strict/../admin", "/strict/%2e%2e/admin", "//other.test/strict/", "/small/"):
        assert outcome(fetch(port, path)) == (403, "ACL_DENIED")
    assert outcome(fetch(port, "/strict/..%2fadmin")) == (400, "DECODE_FAILED")


def test_a_whole_url_is_taken_for_its_path_and_cannot_change_the_host(port, reporter):
    seen = json.loads(fetch(port, "HTTP://localhost:1/strict/a?b").body)
    assert (seen["path"], seen["headers"][0]) == (
        "/strict/a?b",
        ["Host", f"127.0.0.1:{reporter.port}"],
    )
    assert outcome(fetch(port, "http://localhost/strict/../admin")) == (403, "ACL_DENIED")


def test_a_closed_backend_port_gives_502_and_a_log_line(port, sidecar):
    assert outcome(fetch(port, "/down/")) == (502, "DIAL_FAILED")
    sidecar.wait_for_text("Connection refused")


def test_an_absent_service_gives_503(shared_stack):
    port = shared_stack.forward("sv::absent", listen=HTTP).port
    assert outcome(fetch(port, "/")) == (503, "SIDECAR_UNAVAILABLE")


@pytest.mark.parametrize("size", [1001, 30 * MIB])
def test_a_body_over_the_limit_gives_413_and_names_the_key(port, sidecar, size):
    assert fetch(port, "/small/", method="POST", body=bytes(1000)).status == 200
    response = fetch(port, "/small/", method="POST", body=bytes(size))
    assert outcome(response) == (413, "PAYLOAD_TOO_LARGE") and b"max_body_bytes" in response.body
    sidecar.wait_for_text("max_body_bytes")


def test_a_chunked_body_over_the_limit_gives_413(port):
    with connect(port) as client:
        head = web.request_bytes("/small/", "Transfer-Encoding: chunked", method="POST")
        client.sendall(head + chunk(bytes(1001)) + LAST_CHUNK)
        assert outcome(read_response(client)) == (413, "PAYLOAD_TOO_LARGE")


def test_a_silent_backend_gives_504(port, manual):
    with ends(port, manual, web.request_bytes("/hasty/")) as (client, backend):
        assert outcome(read_response(client)) == (504, "TIMEOUT")
        web.wait_closed(backend)


@pytest.mark.parametrize(
    "answer",
    [b"", b"SSH-2.0\r\n\r\n", OK[:20], OK[:17] + b"A: b\r\n" * 300 + OK[17:], OK[:17] * 9000],
    ids=["nothing", "not http", "half a head", "too many fields", "endless head"],
)
def test_a_broken_answer_gives_502_and_is_not_retried(port, manual, answer):
    with ends(port, manual) as (client, backend):
        with contextlib.suppress(OSError):
            backend.sendall(answer)
            backend.shutdown(socket.SHUT_WR)
        assert outcome(read_response(client)) == (502, "UPSTREAM_RESET")


def test_a_request_is_not_sent_again_when_a_pooled_connection_dies_under_it(port, manual):
    with connect(port) as client:
        client.sendall(web.request_bytes("/manual/first"))
        with manual.accept() as backend:
            read_head(backend)
            client.sendall(web.request_bytes("/manual/second"))
            backend.sendall(OK)
            assert read_head(backend).startswith("GET /manual/second ")
        answers = b""
        while b"UPSTREAM_RESET" not in answers:
            answers += receive_exactly(client, 1)
        assert answers.startswith(b"HTTP/1.1 200") and b"HTTP/1.1 502" in answers


def test_three_cookies_arrive_as_three(port, manual):
    cookies = ["a=1", "b=2; Expires=Wed, 21 Oct 2037 07:28:00 GMT", "c=\xe9"]
    fields = "".join(f"Set-Cookie: {cookie}\r\n" for cookie in cookies).encode("latin-1")
    with ends(port, manual) as (client, backend):
        backend.sendall(b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK[:17] + fields + OK[17:])
        assert read_response(client).headers.get_all("Set-Cookie") == cookies


@pytest.mark.parametrize(
    ("fields", "sent", "received"),
    [
        (b"Content-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n", chunk, chunk),
        (b"Content-Type: application/json\r\nContent-Length: 9\r\n", bytes, bytes),
        (b"", bytes, chunk),
    ],
)
def test_each_piece_arrives_before_the_next_is_sent(port, manual, fields, sent, received):
    with ends(port, manual) as (client, backend):
        backend.sendall(b"HTTP/1.1 200 OK\r\n" + fields + b"\r\n")
        read_head(client)
        for piece in (b"one", b"two", b"end"):
            backend.sendall(sent(piece))
            assert receive_exactly(client, len(received(piece))) == received(piece)


@pytest.mark.parametrize("version", [b"1.0", b"1.1"])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        (CHUNKED + chunk(b"part"), socket.socket.close),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart", socket.socket.close),
        (b"HTTP/1.1 200 OK\r\n\r\npart", abort),
    ],
)
def test_a_cut_response_ends_in_a_reset(port, manual, version, start, end):
    with ends(port, manual, web.request_bytes("/manual/").replace(b"1.1", version)) as pair:
        client, backend = pair
        backend.sendall(start)
        read_head(client)
        end(backend)
        with pytest.raises(ConnectionResetError):
            receive_all(client)


def test_a_response_that_ends_with_its_connection_ends_cleanly(port, manual):
    with ends(port, manual, b"GET /manual/ HTTP/1.0\r\n\r\n") as (client, backend):
        backend.sendall(b"HTTP/1.0 200 OK\r\n\r\nwhole")
        backend.close()
        assert receive_all(client).endswith(b"\r\n\r\nwhole")


@pytest.mark.parametrize("start", [b"", CHUNKED + chunk(b"event")], ids=["waiting", "streaming"])
@pytest.mark.parametrize("leave", [socket.socket.close, abort])
def test_a_client_who_leaves_cancels_the_backend_s_request(port, manual, start, leave):
    with ends(port, manual) as (client, backend):
        if start:
            backend.sendall(start)
            read_head(client)
        leave(client)
        backend.settimeout(20)  # Less than the backend's idle limit.
        web.wait_closed(backend)


def test_a_cut_upload_never_looks_complete(port, manual):
    head = web.request_bytes("/manual/", "Transfer-Encoding: chunked", method="PUT")
    with ends(port, manual, head + chunk(b"part")) as (client, backend):
        assert receive_exactly(backend, len(chunk(b"part"))) == chunk(b"part")
        client.close()
        assert receive_all(backend) == b""


def test_a_backend_can_answer_while_it_reads(port, manual):
    body = noise(20 * MIB)

    def echo():
        backend.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body))
        for _ in range(20):
            backend.sendall(receive_exactly(backend, MIB))

    with ends(port, manual, upload(len(body))) as (client, backend), ThreadPoolExecutor() as pool:
        jobs = pool.submit(client.sendall, body), pool.submit(echo)
        assert_same(read_response(client).body, body)
        assert [job.result() for job in jobs] == [None, None]


def test_a_stalled_reader_holds_back_its_sender_and_nobody_else(port, manual):
    with ends(port, manual, upload(10**9)) as (client, backend):
        backend.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        with ThreadPoolExecutor() as pool:
            assert max(pool.map(fill, (client, backend))) < 64 * MIB
        assert fetch(port, "/strict/").status == 200
        abort(backend)
        abort(client)


@pytest.mark.parametrize(
    ("path", "fields", "status"),
    [
        ("/strict/", ["A: " + "b" * 30_000] * 2, 200),
        ("/strict/", ["A: b"] * 300, 431),
        ("/strict/", ["A: " + "b" * 70_000], 431),
        ("/strict/", ["A: " + "b" * 1000] * 5000, 431),
        ("/strict/" + "a" * 20_000, [], 414),
        ("/strict/", ["Content-Length: nine"], 400),
        ("/strict/", ["Transfer-Encoding: gzip"], 501),
    ],
    ids=["large", "many", "too large", "flood", "long path", "bad length", "unknown coding"],
)
def test_heads_meet_their_limits(port, path, fields, status):
    assert fetch(port, path, *fields).status == status


def test_a_request_hidden_behind_doubtful_framing_never_reaches_the_backend(port, manual):
    both = "Content-Length: 5", "Transfer-Encoding: chunked"
    sent = web.request_bytes("/manual/", *both, method="PUT") + LAST_CHUNK
    with ends(port, manual, sent + web.request_bytes("/manual/hidden")) as (client, backend):
        assert receive_exactly(backend, len(LAST_CHUNK)) == LAST_CHUNK
        backend.sendall(OK)
        assert receive_all(client).count(b"HTTP/1.1") == 1
        assert receive_all(backend) == b""


def test_a_backend_s_extra_response_is_given_to_nobody(port, manual):
    for body in (b"ok", b"no"):
        with ends(port, manual) as (client, backend):
            backend.sendall(OK[:-2] + body + OK)
            assert read_response(client).body == body
            web.wait_closed(backend)


def test_a_whole_response_waits_for_a_client_who_reads_late(port):
    body = noise(20_000)
    request = web.request_bytes("/strict/echo", f"Content-Length: {len(body)}", method="PUT") + body
    with connect(port) as client, ThreadPoolExecutor() as pool:
        sending = pool.submit(client.sendall, request * 300)
        wait([sending], 1)
        for _ in range(300):
            assert read_head(client).startswith("HTTP/1.1 200")
            assert_same(receive_exactly(client, len(body)), body)
        sending.result()


def test_aborted_downloads_leave_nothing_behind(port, manual, initiator, sidecar):
    before = initiator.descriptors() + sidecar.descriptors()
    for _ in range(50):
        with ends(port, manual) as (client, backend):
            backend.sendall(CHUNKED + chunk(bytes(50_000)))
            read_head(client)
            abort(client)
            web.wait_closed(backend)
    wait_until(lambda: initiator.descriptors() + sidecar.descriptors() <= before, "descriptors")


def test_reload_drain_and_revocation_during_a_request(stack, listener, reporter):
    rules = [{"from": f"ag::default::app::{name}", "to": "sv::*"} for name in ("one", "two")]
    gateway = stack.start_gateway(acl=rules)
    sidecar = stack.sidecar("app", [{"url": web.url_of(listener)}])
    one, two = (stack.forward("sv::app", "--identity", rule["from"], listen=HTTP) for rule in rules)
    with (
        ends(one.port, listener) as (revoked, revoked_backend),
        ends(two.port, listener) as (reloaded, reloaded_backend),
        ends(two.port, listener) as (drained, drained_backend),
    ):
        revoked_backend.sendall(CHUNKED)
        read_head(revoked)
        gateway.reload(lambda file: file["acl"].pop(0))
        with pytest.raises(ConnectionResetError):
            receive_all(revoked)
        web.wait_closed(revoked_backend)
        assert outcome(fetch(one.port, "/")) == (403, "ACL_DENIED")

        sidecar.reload(
            lambda file: file["terminator"]["backends"][0].update(url=web.url_of(reporter))
        )
        sidecar.wait_for_log("reloaded")
        assert json.loads(fetch(two.port, "/new").body)["path"] == "/new"
        reloaded_backend.sendall(OK)
        assert read_response(reloaded).body == b"ok"
        assert receive_all(reloaded_backend) == b""

        sidecar.popen.terminate()
        sidecar.wait_for_log("draining")
        assert outcome(fetch(two.port, "/")) == (503, "SIDECAR_UNAVAILABLE")
        drained_backend.sendall(OK)
        assert read_response(drained).body == b"ok"
        assert sidecar.wait() == 0


@pytest.mark.parametrize("victim", ["service", "gateway"])
def test_a_crash_on_the_path_fails_requests_loudly(stack, listener, victim):
    nodes = {"gateway": stack.start_gateway(), "service": stack.expose("app", web.url_of(listener))}
    port = stack.forward("sv::app", listen=HTTP).port
    with ends(port, listener) as (waiting, _), ends(port, listener) as (streaming, backend):
        backend.sendall(CHUNKED + chunk(b"event"))
        read_head(streaming)
        nodes[victim].kill()
        assert outcome(read_response(waiting)) == (503, "SIDECAR_UNAVAILABLE")
        with pytest.raises(ConnectionResetError):
            receive_all(streaming)
        web.wait_closed(backend)
