import gc
import socket
import weakref

import psutil
import pytest
import trio

from tests.core.pump.peer import close, data, until
from tests.core.pump.rig import REQUEST, open_rig, read_exactly
from tunnelplane.core.pump import EndpointOptions
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.wire.limits import MIB


@pytest.fixture
async def rig():
    async with open_pump("native") as pump, open_rig(pump) as rig:
        yield rig


async def test_a_pump_leaves_no_thread_or_descriptor_behind():
    process = psutil.Process()
    gc.collect()
    threads, descriptors = {thread.id for thread in process.threads()}, process.num_fds()
    async with open_pump("native") as pump, open_rig(pump) as rig:
        side = await rig.raw()
        side.attached()
        (new,) = {thread.id for thread in process.threads()} - threads
    assert process.num_fds() <= descriptors
    await until(lambda: new not in {thread.id for thread in process.threads()})


async def test_objects_that_outlive_their_pump_do_nothing():
    async with open_pump("native") as pump, open_rig(pump) as rig:
        side = await rig.raw()
        endpoint, outlet = side.endpoint(), side.outlet("u")
        endpoint.write(b"abc")
    outlet.send(b"late")
    side.link.ping()
    assert endpoint.write(b"late") == 0
    assert (endpoint.counts().sent, outlet.queued, side.budget.used) == (3, 0, 0)


async def test_an_ended_link_is_forgotten(rig):
    ours, theirs = rig.tcp_pair()
    link = rig.pump.client_link(ours, None, "localhost")
    theirs.close()
    await link.run()
    reference = weakref.ref(link)
    del link
    assert reference() is None


class Owner:
    def __init__(self):
        self.calls = 0

    def call(self):
        self.calls += 1


async def test_a_budget_lives_as_long_as_a_route_charges_it(rig):
    side = await rig.raw(window=0)
    owner = Owner()
    owner.budget = rig.pump.open_budget(1, owner.call)
    route = side.stream.route("t", side.outlet("u", budget=owner.budget))
    reference = weakref.ref(owner)
    del owner
    gc.collect()
    await side.feed(data(b"over the limit"))
    await until(lambda: reference().calls)
    route.remove()
    del route
    gc.collect()
    assert reference() is None


async def test_an_endpoint_keeps_its_callback_until_it_is_closed(rig):
    side = await rig.raw()
    owner = Owner()
    owner.endpoint = side.stream.open_endpoint("t", EndpointOptions(), side.budget, owner.call)
    assert owner.endpoint.read(1) is None
    reference = weakref.ref(owner)
    del owner
    gc.collect()
    await side.feed(data(b"a"))
    await until(lambda: reference().calls)
    reference().endpoint.close()
    assert reference() is None


async def test_a_link_is_not_read_while_python_is_far_behind(rig):
    side = rig.bare()
    theirs = side.peer.transport.socket
    await side.peer.greet()
    await side.peer.write(side.peer.headers_frame(REQUEST))
    await until(lambda: side.calls)
    message = side.peer.encode(close("x" * 16_000))
    frame = len(message).to_bytes(3) + b"\0\0\0\0\0\1" + message

    # This blocks Trio's thread, so no message is handled meanwhile.
    sent = 0
    with socket.fromfd(theirs.fileno(), theirs.family, theirs.type) as blocking:
        blocking.settimeout(0.5)
        with pytest.raises(TimeoutError):
            while sent < 200 * MIB:
                sent += blocking.send(frame[sent % len(frame) :])
    await until(lambda: len(side.handler.messages) == sent // len(frame))


async def test_a_frame_behind_an_unusual_one_keeps_its_place(rig):
    side = await rig.raw()
    endpoint = side.endpoint()
    await side.peer.send(data(b"a"), {**data(b"b"), "active_extensions": ["u"]}, data(b"c"))
    with trio.fail_after(20):
        assert await read_exactly(endpoint, 3) == b"abc"


async def test_an_overlong_id_is_refused(rig):
    side = await rig.raw()
    with pytest.raises(ValueError, match="at most 1024 bytes"):
        side.endpoint("x" * 1025)
