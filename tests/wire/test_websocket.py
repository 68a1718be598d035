import pickle
import random
from itertools import pairwise

import pytest

from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, DialFailedError, QuotaError, UnavailableError
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.limits import MIB
from tunnelplane.wire.websocket import (
    CloseFrame,
    Decoder,
    Format,
    RecordError,
    WebSocketClosedError,
    encode_close,
)
from tunnelplane.wire.websocket_upgrade import Upgrade, format_of, refusal, status_for

EXTENDED = Format(extended=True)


def decode(format, *pieces):
    decoder, records = Decoder(format), []
    for piece in pieces:
        decoder.buffer += piece
        records += iter(decoder.next, None)
    return records


def test_records_are_as_the_protocol_spells_them():
    assert Format().encode("é") == b"\0\0\0\3\1\xc3\xa9"
    assert Format().encode(b"") == b"\0\0\0\1\0"
    assert Format(tagged=False).encode("a") == b"\0\0\0\1a"
    assert encode_close(CloseFrame(4001, "x")) == b"\0\0\0\4\xfe\x0f\xa1x"


@pytest.mark.parametrize("seed", range(20))
def test_records_survive_any_cutting(seed):
    rng = random.Random(seed)
    sizes = [rng.choice([0, 1, 300]) for _ in range(30)]
    messages = [rng.choice([rng.randbytes(size), "é" * size]) for size in sizes]
    stream = b"".join(map(EXTENDED.encode, messages)) + encode_close(CloseFrame(1005))
    cuts = [0, *sorted(rng.choices(range(len(stream)), k=100)), len(stream)]
    pieces = (stream[start:end] for start, end in pairwise(cuts))
    assert decode(EXTENDED, *pieces) == [*messages, CloseFrame(1005)]


@pytest.mark.parametrize(
    ("format", "largest"),
    [(EXTENDED, 16 * MIB), (Format(), 16 * MIB - 1), (Format(tagged=False), 16 * MIB)],
)
def test_only_the_base_protocol_counts_the_tag_against_the_limit(format, largest):
    assert decode(format, format.encode(bytes(largest))) == [bytes(largest)]
    with pytest.raises(RecordError, match="16 MiB"):
        format.encode(bytes(largest + 1))
    with pytest.raises(RecordError, match="16 MiB"):
        decode(format, (largest + format.tagged + 1).to_bytes(4))


@pytest.mark.parametrize(
    "body",
    [b"", b"\2", b"\xff", b"\1\xff", b"\xfe", b"\xfe\3\xf7", b"\xfe\3\xe8" + b"x" * 124],
)
def test_malformed_records_are_refused(body):
    with pytest.raises(RecordError):
        decode(EXTENDED, len(body).to_bytes(4) + body)


def test_a_tunnels_close_becomes_a_code_and_a_reason_that_fits():
    assert CloseFrame.from_close(closes.reset("é" * 100)) == (1001, "é" * 61)
    assert CloseFrame.from_close(closes.error("x")) == (1011, "x")
    assert CloseFrame.from_close(closes.over_quota("x", "")) == (1000, "x")


def test_the_closed_error_can_cross_processes():
    error = pickle.loads(pickle.dumps(WebSocketClosedError(1006, "cut")))
    assert (error.code, error.reason, error.retryable) == (1006, "cut", True)


def test_an_upgrade_is_written_for_both_kinds_of_terminator():
    fields = [(b"Cookie", b"a=1; X-Evil=1"), (b"X-One", b"1"), (b"X-Two", b"a=b")]
    upgrade, request = Upgrade.checked("/p?q", fields, ["a", "b"]), pb.TunnelOpen()
    upgrade.write_to(request)
    assert Upgrade.from_open(request) == upgrade
    assert not format_of(request).extended
    request.stamp.caller_extended = True
    assert format_of(request).extended
    request.ClearField("websocket")
    assert Upgrade.from_open(request) == Upgrade.checked("/", fields[1:], ["a", "b"])
    assert format_of(request) == Format(tagged=True)


def test_a_terminator_filters_an_open_whoever_wrote_it():
    request = pb.TunnelOpen(websocket={"path": "/../x"})
    for name in b"X-Auth-Token", b"X.Aether.Y", b"Sec-WebSocket-Key", b"Upgrade", b"HOST", b"Kept":
        request.websocket.headers.add(name=name, value=b"v")
    assert Upgrade.from_open(request) == Upgrade.checked("/x", [(b"Kept", b"v")], [])


@pytest.mark.parametrize(
    "metadata",
    [{"headers": "A=1\r\nB: 2"}, {"subprotocols": "a\r\nB: 2"}, {"subprotocols": "a," * 65}],
)
def test_metadata_cannot_inject_or_swell_a_request(metadata):
    with pytest.raises(ProxyError):
        Upgrade.from_open(pb.TunnelOpen(metadata=metadata))


def test_each_failed_open_has_its_status():
    kinds = DeniedError, QuotaError, UnavailableError, DialFailedError
    assert [status_for(kind("x")) for kind in kinds] == [403, 429, 503, 502]
    assert status_for(refusal("b", 404).to_error()) == 404
