"""The heap holds about what the budgets say."""

import ctypes

import pytest

from tests.core.pump.peer import prefixed, until
from tests.core.pump.rig import open_rig
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import KIB


def allocated_bytes():
    class Mallinfo2(ctypes.Structure):
        _fields_ = (("counts", ctypes.c_size_t * 10),)

    mallinfo2 = ctypes.CDLL(None).mallinfo2
    mallinfo2.restype = Mallinfo2
    counts = mallinfo2().counts
    return counts[4] + counts[7]  # hblkhd and uordblks


@pytest.mark.parametrize("name", ["portable", "native"])
async def test_a_frame_whose_data_comes_twice_pins_only_what_is_charged(name):
    fields = pb.TunnelData(tunnel_id="t", data=bytes(500 * KIB)).SerializeToString()
    fields += pb.TunnelData(data=bytes(256 * KIB)).SerializeToString()
    # A filler of the same size gives the envelope's tag and length.
    filler = pb.TunnelData(data=bytes(len(fields) - 4))
    envelope = pb.UpstreamMessage(tunnel_data=filler).SerializeToString()
    message = prefixed(envelope[: -len(fields)] + fields)
    async with open_pump(name) as pump, open_rig(pump) as rig:
        source, sink = await rig.raw(), await rig.raw(window=0)
        route = source.stream.route("t", sink.outlet())
        before = allocated_bytes()
        for _ in range(64):
            await source.peer.send_bytes(message)
        await until(lambda: route.counts().data_frames == 64)
        assert allocated_bytes() - before < 1.5 * sink.budget.used
