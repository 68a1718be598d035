"""Our frames against those of the `websockets` package."""

import random

import pytest
from websockets.frames import Frame, Opcode

from tunnelplane.wire import websocket_frames as frames
from tunnelplane.wire.websocket import RecordError


def read(data, masked, step=1):
    reader, found = frames.FrameReader(masked=masked), []
    for at in range(0, len(data), step):
        reader.buffer += data[at : at + step]
        while frame := reader.next():
            found.append(frames.read_close(frame[1]) if frame[0] == frames.CLOSE else frame)
    return found


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("size", [0, 1, 125, 126, 1024, 1027, 65535, 65536])
def test_each_length_is_read_and_written(size, masked):
    payload = random.Random(size).randbytes(size)
    theirs = Frame(Opcode.BINARY, payload).serialize(mask=masked)
    ours = frames.encode_frame(frames.BINARY, payload, masked=masked)
    assert read(theirs + ours, masked, 3) == [(frames.BINARY, payload)] * 2
    assert len(ours) == len(theirs) and (masked or ours == theirs)


def test_a_ping_may_come_between_the_halves_of_a_character():
    data = b"\x01\1\xc3" + b"\x89\1p" + b"\x80\1\xa9" + b"\x88\0"
    assert read(data, False) == [(frames.PING, b"p"), (frames.TEXT, "é".encode()), (1005, "")]


@pytest.mark.parametrize(
    ("data", "code"),
    [
        *((start + b"\0", 1002) for start in (b"\xc1", b"\x83", b"\x8b", b"\x09", b"\x80")),
        (b"\x01\0\x81\0", 1002),
        (b"\x82\x80", 1002),
        (b"\x89\x7e", 1002),
        (b"\x82\x7e\0\1", 1002),
        (b"\x88\1\3", 1002),
        (b"\x88\2\3\xed", 1002),
        (b"\x88\3\3\xe8\xff", 1007),
        (b"\x01\1\xc3\x80\0", 1007),
        (b"\x02\1a\x80\x7f" + (2**24).to_bytes(8), 1009),
    ],
)
def test_a_bad_frame_is_refused_with_its_code(data, code):
    with pytest.raises(RecordError) as raised:
        read(data, False)
    assert raised.value.close_frame.code == code
