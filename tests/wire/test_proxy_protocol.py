import pytest

from tunnelplane.wire.forwarded import parse_peer
from tunnelplane.wire.proxy_protocol import encode_header, parse_header

V2 = b"\r\n\r\n\0\r\nQUIT\n"
TCP4 = bytes([192, 0, 2, 7, 192, 0, 2, 1, 0, 80, 1, 187])


@pytest.mark.parametrize(
    ("header", "client"),
    [
        (b"PROXY TCP4 192.0.2.7 192.0.2.1 80 443\r\n", "192.0.2.7:80"),
        (b"PROXY TCP6 2001:db8::7 ::1 80 443\r\n", "[2001:db8::7]:80"),
        (b"PROXY TCP6 ::ffff:192.0.2.7 ::1 80 443\r\n", "192.0.2.7:80"),
        (b"PROXY UNKNOWN whatever\r\n", ""),
        (V2 + b"\x21\x11\0\x0c" + TCP4, "192.0.2.7:80"),
        (V2 + b"\x21\x11\0\x10" + TCP4 + b"\x04\0\x01\0", "192.0.2.7:80"),
        (V2 + b"\x20\x11\0\x0c" + TCP4, ""),
        (V2 + b"\x20\0\0\0", ""),
    ],
)
def test_a_header_is_read_once_it_is_whole_and_no_further(header, client):
    assert not any(parse_header(header[:size]) for size in range(len(header)))
    assert parse_header(header + b"\x16\x03\r\n") == (len(header), parse_peer(client))


@pytest.mark.parametrize(
    "data",
    [
        b"\x16",
        b"PRI * HTTP/2.0",
        b"PROXY " + b"x" * 101,
        b"PROXY TCP4 ::1 ::1 1 2\r\n",
        b"PROXY TCP4 192.0.2.7 192.0.2.1 65536 2\r\n",
        V2 + b"\x31\x11\0\x0c" + TCP4,
        V2 + b"\x21\x21\0\x0c" + TCP4,
        V2 + b"\x21\x11\xff\xff",
    ],
)
def test_anything_else_is_refused(data):
    with pytest.raises(ValueError, match="PROXY header"):
        parse_header(data)


@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize("client", ["192.0.2.7:80", "[2001:db8::7]:80", ""])
@pytest.mark.parametrize("server", ["192.0.2.1:443", "[::1]:443", ""])
def test_a_written_header_names_its_client(version, client, server):
    header = encode_header(version, parse_peer(client), parse_peer(server))
    assert parse_header(header) == (len(header), parse_peer(client))
