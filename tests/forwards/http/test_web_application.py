"""What a browser and a web application need of `expose http://` and `forward http://`."""

import json
import socket

import pytest
from websockets.exceptions import InvalidStatus

from testbed import web, websocket
from testbed.sockets import MIB, assert_same, connect, noise, receive_all
from testbed.stack import ANY_PORT
from testbed.web import CHUNKED, chunk, fetch, outcome, read_head

HTTP = f"http://{ANY_PORT}"
SWITCH = b"HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"


@pytest.fixture(scope="module")
def service(shared_stack, manual, reporter):
    with websocket.Backend() as chat:
        backends = [
            {"url": web.url_of(chat), "allow_paths": ["/echo", "/refuse/*"]},
            {"url": web.url_of(reporter), "allow_paths": ["/report"]},
            {"url": web.url_of(manual) + "/app", "allow_paths": ["/manual"]},
        ]
        yield shared_stack.sidecar("site", backends)


@pytest.fixture(scope="module")
def port(shared_stack, service):
    return shared_stack.forward("sv::site", listen=HTTP).port


def test_nginx_s_redirect_leads_back_and_flags_admit_other_methods_and_a_login(
    shared_stack, reporter
):
    with web.nginx() as nginx:
        (nginx.root / "docs").mkdir()
        (nginx.root / "docs" / "index.html").write_text("manual")
        specs = web.url_of(nginx), f"login={web.url_of(reporter)}"
        shared_stack.expose("dav", *specs, "--allow-method", "*", "--header-mode", "both")
        port = shared_stack.forward("sv::dav", listen=HTTP).port
        followed = web.curl(port, "/docs", "-L", "-w", " %{url_effective}").stdout
        assert followed == b"manual http://127.0.0.1:%d/docs/" % port
        for method in ("PROPFIND", "OWN-METHOD"):
            assert fetch(port, "/docs/", method=method).getheader("Server").startswith("nginx")
    port = shared_stack.forward("sv::dav", "--backend", "login", listen=HTTP).port
    assert ["Authorization", "a"] in json.loads(fetch(port, "/", "Authorization: a").body)[
        "headers"
    ]


def test_a_dropped_login_and_a_refused_method_name_their_flags(port, service):
    for _ in range(2):
        assert fetch(port, "/report", "Authorization: secret").status == 200
    assert b"--allow-method" in fetch(port, "/report", method="PROPFIND").body
    service.wait_for_text("PROPFIND")
    (warning,) = service.records(event="a caller's Authorization header is dropped")
    assert "--header-mode both" in warning["remedy"]


@pytest.mark.parametrize(
    ("given", "seen"),
    [
        ("{}/app/docs/?a#b", "/docs/?a#b"),
        ("{}/app?a", "/?a"),
        ("/app/docs", "/docs"),
        ("{}/app//other.test", "/.//other.test"),
        *((url, url) for url in ("{}/apple", "{}0/app/", "http://other.test/app/", "app/a")),
    ],
)
def test_only_a_location_below_the_backend_s_url_becomes_a_path(port, manual, given, seen):
    origin = web.url_of(manual)
    answer = f"HTTP/1.0 302 \r\nLocation: {given.format(origin)}\r\n\r\n"
    with web.answering(manual, answer.encode(), close=True):
        assert fetch(port, "/manual").getheader("Location") == seen.format(origin)


@pytest.mark.parametrize("asks", [False, True])
def test_trailers_reach_a_client_who_asks_for_them(port, manual, asks):
    with connect(port) as client:
        client.sendall(web.request_bytes("/manual", "Connection: close", *["TE: trailers"] * asks))
        with manual.accept() as backend:
            assert ("TE: trailers" in read_head(backend)) == asks
            backend.sendall(CHUNKED + chunk(b"body") + b"0\r\nSum: 1\r\nHost: a\r\n\r\n")
        assert receive_all(client).endswith(b"body\r\n0\r\n" + b"Sum: 1\r\n" * asks + b"\r\n")


def test_a_websocket_shares_the_port_and_the_backend_s_lists(port):
    with websocket.connect(port, "/echo", subprotocols=["one", "two"]) as client:
        assert client.subprotocol == "two"
        client.send(noise(3 * MIB))
        assert_same(websocket.receive(client), noise(3 * MIB))
        client.close(4001)
        assert websocket.close_frame(client) == (4001, "")
    for path, status in (("/refuse/401", 401), ("/other", 403)):
        with pytest.raises(InvalidStatus, match=str(status)), websocket.connect(port, path):
            pass


def test_a_websocket_s_last_bytes_arrive_both_ways(port, manual):
    with connect(port) as client:
        client.sendall(websocket.UPGRADE.format("/manual").encode())
        with manual.accept() as backend:
            assert "X-Auth-User-ID: ag::" in read_head(backend)
            backend.sendall(SWITCH + b"first ")
            assert read_head(client).startswith("HTTP/1.1 101")
            client.sendall(b"bye")
            client.shutdown(socket.SHUT_WR)
            assert receive_all(backend) == b"bye"
            backend.sendall(b"last")
        assert receive_all(client) == b"first last"


@pytest.mark.parametrize("fields", [(), ("Connection: Upgrade", "Upgrade: h2c")])
def test_a_backend_cannot_switch_unless_a_websocket_was_asked_for(port, manual, fields):
    with web.answering(manual, SWITCH):
        assert outcome(fetch(port, "/manual", *fields)) == (502, "UPSTREAM_RESET")
