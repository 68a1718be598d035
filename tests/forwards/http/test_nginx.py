"""curl, through `forward` and `expose`, against a real nginx."""

import gzip
import json

import pytest

from testbed import web
from testbed.docs import example
from testbed.processes import LOOPBACK
from testbed.sockets import KIB, MIB, assert_same, noise
from testbed.stack import ANY_PORT
from testbed.web import curl

BYPASS = "aether_proxy_local_bypass_total"


@pytest.fixture(scope="module")
def nginx():
    with web.nginx() as server:
        (server.root / "large").write_bytes(noise(5 * MIB))
        yield server


@pytest.fixture(scope="module")
def port(shared_stack, nginx):
    shared_stack.expose("web", web.url_of(nginx))
    return shared_stack.forward("sv::web", listen=f"http://{ANY_PORT}").port


def status(port, path, *options):
    return int(curl(port, path, "-o", "/dev/null", "-w", "%{http_code}", *options).stdout)


@pytest.mark.parametrize("size", [0, 1, 256 * KIB, 256 * KIB + 1, 3 * MIB])
@pytest.mark.parametrize("chunked", [False, True])
def test_bodies_arrive_byte_for_byte_both_ways(port, nginx, tmp_path, size, chunked):
    (tmp_path / "body").write_bytes(noise(size))
    upload = ("-T", tmp_path / "body")
    if chunked:
        upload = ("-XPUT", "-HTransfer-Encoding: chunked", "--data-binary", f"@{tmp_path}/body")
    assert status(port, "/stored", *upload) in (201, 204)
    assert_same((nginx.root / "stored").read_bytes(), noise(size))
    assert_same(curl(port, "/stored").stdout, noise(size))


def test_a_large_body_takes_the_bypass(port, shared_stack):
    def hits():
        labels = {"envelope_type": "proxy_http_body_chunk", "result": "hit"}
        return shared_stack.gateway.metrics().total(BYPASS, **labels)

    before = hits()
    assert_same(curl(port, "/large").stdout, noise(5 * MIB))
    assert hits() > before


def test_a_compressed_body_is_not_touched(port, nginx):
    packed = gzip.compress(noise(MIB))
    (nginx.root / "zipped").mkdir(exist_ok=True)
    (nginx.root / "zipped/file.gz").write_bytes(packed)
    assert_same(curl(port, "/zipped/file", "-H", "Accept-Encoding: gzip").stdout, packed)
    assert_same(curl(port, "/zipped/file", "--compressed").stdout, noise(MIB))


def test_head_204_and_304_leave_the_connection_usable(port):
    def ask(path, *fields, method="GET"):
        client.sendall(web.request_bytes(path, *fields, method=method))
        return web.read_response(client, method)

    with web.connect(port) as client:
        head = ask("/large", method="HEAD")
        assert head.getheader("Content-Length") == str(5 * MIB)
        assert ask("/nothing").status == 204
        assert ask("/large", f"If-None-Match: {head.getheader('ETag')}").status == 304
        assert ask("/hello").body == b"hello\n"


def test_ranges(port):
    assert status(port, "/large", "-r", "10-19") == 206
    assert_same(curl(port, "/large", "-r", "1000-1999999").stdout, noise(5 * MIB)[1000:2000000])


def test_expect_gets_its_100(port, nginx):
    upload = "-T", nginx.root / "large", "-H", "Expect: 100-continue", "--expect100-timeout", 100
    answers = curl(port, "/expected", "-i", *upload).stdout
    assert answers.startswith(b"HTTP/1.1 100") and answers.count(b"HTTP/1.1") == 2
    assert_same((nginx.root / "expected").read_bytes(), noise(5 * MIB))


def test_a_backend_s_early_refusal_of_an_upload_arrives(port, nginx):
    answer = curl(port, "/limited/file", "-T", nginx.root / "large", "-H", "Expect:").stdout
    assert b"413 Request Entity Too Large" in answer


@pytest.mark.parametrize("version", ["--http1.0", "--http2"])
def test_other_versions_of_http_are_answered(port, version):
    assert curl(port, "/hello", version).stdout == b"hello\n"


def test_connections_to_the_backend_are_reused(port):
    # A pause on a busy machine may expire one, but not all.
    assert len({web.fetch(port, "/connection").body for _ in range(10)}) < 5


def test_https_and_unix_backends(shared_stack, nginx):
    https = f"https://{LOOPBACK}:{nginx.tls_port}"
    specs = f"tls={https}", f"unix=unix://{nginx.socket}"
    shared_stack.expose("trusting", *specs, env={"SSL_CERT_FILE": str(nginx.ca)})
    for name in ("tls", "unix"):
        listen = f"http://{ANY_PORT}"
        port = shared_stack.forward("sv::trusting", "--backend", name, listen=listen).port
        assert status(port, f"/{name}", "-T", nginx.root / "large") in (201, 204)
        assert_same(curl(port, f"/{name}").stdout, noise(5 * MIB))

    shared_stack.expose("doubting", https)
    port = shared_stack.forward("sv::doubting", listen=f"http://{ANY_PORT}").port
    answer = json.loads(curl(port, "/hello").stdout)
    assert answer["kind"] == "DIAL_FAILED" and "certificate is not trusted" in answer["cause"]


def test_the_manual_s_commands(stack, nginx):
    (nginx.root / "v1").mkdir(exist_ok=True)
    (nginx.root / "v1/users").write_text("Ann")
    text = example("http.md", "sh", "expose").replace(":8000", f":{nginx.port}")
    *commands, fetch = text.splitlines()
    node = stack.start_on_dev_gateway(line.replace(":8888", ":0") for line in commands)
    assert curl(node.port, fetch.partition(":8888")[2]).stdout == b"Ann"
