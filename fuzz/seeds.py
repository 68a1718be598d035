"""Valid inputs from which the fuzzers start."""

import random
import struct
from collections.abc import Iterator

from testbed import raw
from testbed.raw import frame
from tunnelplane.wire import tunnelplane_pb2 as pb

Envelope = type[pb.UpstreamMessage] | type[pb.DownstreamMessage]

# As in link.c.
PEER_BYTES, PEER_MESSAGE, PEER_BULK, HANDLE_EVENTS, STEP_KINDS = 0, 1, 2, 3, 25
CLIENT = 1

GREETING = raw.settings({raw.INITIAL_WINDOW_SIZE: 2**20, raw.MAX_FRAME_SIZE: 2**15})
OPENING = GREETING + frame(raw.HEADERS, raw.END_HEADERS, 1, raw.REQUEST)
FRAMES = (
    frame(raw.PING, payload=bytes(8)),
    frame(raw.WINDOW_UPDATE, 0, 0, (2**24).to_bytes(4)),
    frame(raw.WINDOW_UPDATE, 0, 1, (2**24).to_bytes(4)),
    raw.settings({raw.INITIAL_WINDOW_SIZE: 10}),
    frame(raw.SETTINGS, raw.ACK),
    frame(raw.DATA, raw.PADDED, 1, b"\x03" + bytes(5) + bytes(3)),
    frame(raw.DATA, raw.END_STREAM, 1),
    frame(raw.HEADERS, raw.END_HEADERS | raw.END_STREAM, 1, b"\x00\x01a\x01b"),
    frame(raw.HEADERS, 0, 3, raw.REQUEST[:9])
    + frame(raw.CONTINUATION, raw.END_HEADERS, 3, raw.REQUEST[9:]),
    frame(raw.RST_STREAM, 0, 1, bytes(4)),
    frame(raw.GOAWAY, payload=bytes(8)),
    frame(raw.RST_STREAM, 0, 9, bytes(4)),
    frame(raw.GOAWAY, payload=bytes(7) + b"\x0btoo_many_pings"),
    frame(raw.HEADERS, raw.END_HEADERS, 5, raw.REQUEST + b"\x00\x01A\x01b"),
    frame(raw.HEADERS, raw.END_HEADERS, 5, b"\x20\x20" + raw.REQUEST),
    frame(200, payload=b"unknown"),
)


def messages(envelope: Envelope = pb.UpstreamMessage) -> list[bytes]:
    """For an endpoint `e`, a route `r`, and an id that nobody takes."""
    made = []
    for id in ("e", "r", "x"):
        chunk = pb.ProxyHttpBodyChunk(request_id=id, is_request=True, seq=1, data=b"ab", offset=0)
        ack = pb.TunnelAck(tunnel_id=id, ack_seq=1, credits=9, limit=2**21, delivered=3, fin=True)
        made += [
            envelope(tunnel_data=pb.TunnelData(tunnel_id=id, seq=1, data=b"hello", offset=0)),
            envelope(tunnel_data=pb.TunnelData(tunnel_id=id, data=b"plain")),
            envelope(tunnel_data=pb.TunnelData(tunnel_id=id, data=b"!"), active_extensions=["u"]),
            envelope(tunnel_data=pb.TunnelData(tunnel_id=id, fin=True)),
            envelope(tunnel_ack=ack),
            envelope(proxy_http_body_chunk=chunk),
            envelope(tunnel_close=pb.TunnelClose(tunnel_id=id, detail="bye")),
        ]
    return [message.SerializeToString() for message in made]


def prefixed(message: bytes) -> bytes:
    return struct.pack(">BI", 0, len(message)) + message


def link_scripts() -> Iterator[bytes]:
    rng = random.Random(1)
    for setup in range(256):
        known = messages(pb.DownstreamMessage if setup & CLIENT else pb.UpstreamMessage)
        steps = [(PEER_BYTES, OPENING if setup & CLIENT else raw.PREFACE + OPENING)]
        steps.append((HANDLE_EVENTS, b""))
        for _ in range(20):
            size = rng.choice((5, 200, 5000, 200_000)).to_bytes(3)
            choices = (
                (PEER_BYTES, rng.choice(FRAMES)),
                (PEER_MESSAGE, rng.choice(known)),
                (PEER_BULK, size + rng.choice((b"e", b"r"))),
                (rng.randrange(HANDLE_EVENTS, STEP_KINDS), size),
            )
            steps += rng.choices(choices, weights=(1, 3, 1, 5))
        yield bytes([setup]) + b"".join(
            struct.pack(">BH", kind, len(body)) + body for kind, body in steps
        )


def conversations() -> Iterator[bytes]:
    """For agreement.py, whose first byte says what the rest is."""
    rng = random.Random(1)
    known = messages()
    for setup in range(96):
        some = rng.choices(known, k=5)
        data = [frame(raw.DATA, 0, 1, prefixed(message)) for message in some]
        data.insert(rng.randrange(5), rng.choice(FRAMES))
        layers = (b"".join(data), b"".join(map(prefixed, some)), some[0])
        yield bytes([setup]) + layers[setup % len(layers)]
