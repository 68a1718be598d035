"""After a refusal that wrote nothing to a backend, the caller tries another instance."""

from functools import partial

import pytest
import trio

from testbed import web, websocket
from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import LOOPBACK, free_port
from testbed.sockets import (
    KIB,
    MIB,
    Backend,
    assert_same,
    black_hole,
    connect,
    datagram_socket,
    noise,
    transfer,
    udp_url,
)
from tunnelplane.backends.expose import expose, parse_backends
from tunnelplane.client.http.requests import request
from tunnelplane.forwards.tunnels import Target, open_tunnel
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Wanted
from tunnelplane.wire.errors import DeniedError, DialFailedError, TunnelplaneError

PRIORITIES = [{"instance": name, "priority": rank} for rank, name in enumerate("abcd", 1)]
IN_ORDER = [{"name": "*", "strategy": "priority", "priorities": PRIORITIES}]
REFUSAL = closes.dial_failed("no route", "mend it")._replace(nothing_written=True)
TCP = Target("sv::app").to_open(pb.TunnelOpen.TCP)
on_both_pumps = pytest.mark.parametrize("pump", ["portable", "native"])


def plane_in(directory, pump="native"):
    return open_plane(directory, pump, services=IN_ORDER)


async def instances(plane, nursery, *urls):
    """Instances a, b and so on of sv::app. Returns their connections."""

    async def serve(connection, url, task_status):
        async with expose(connection, parse_backends([url])):
            task_status.started(connection)
            await trio.sleep_forever()

    connections = []
    for name, url in zip("abcd", urls, strict=False):
        connection = await plane.connect(f"sv::app::{name}")
        connections.append(await nursery.start(serve, connection, url))
    sessions = plane.gateway.sessions
    await eventually(lambda: all(sessions.instances_of("sv::app").values()))
    return connections


def refuse_late(connection, close=REFUSAL):
    """So late that the caller's first bytes have left."""

    def take(session, opening):
        refuse = partial(session.send_close, opening.tunnel_id, close)
        connection.context.timers.call_later(0.2, refuse)

    connection.receivers.openings = take


def dead(scheme="tcp"):
    return f"{scheme}://{LOOPBACK}:{free_port()}"


async def opened(plane):
    [totals], _ = await plane.gateway.operations.totals()
    return totals.opens["opened"]


@on_both_pumps
@pytest.mark.parametrize("grace", [0, 60])
@pytest.mark.parametrize("size", [5, 3 * MIB])
async def test_early_bytes_and_the_fin_reach_the_third_instance_once(
    tmp_path, nursery, pump, grace, size
):
    def echoed():
        with connect(port) as client:
            return transfer(client, client, data)

    data = noise(size)
    with Backend() as backend:
        async with plane_in(tmp_path, pump) as plane:
            first, *_ = await instances(plane, nursery, dead(), dead(), backend.url)
            refuse_late(first)
            connection = await plane.connect(resume_grace=grace)
            port = await plane.forward("sv::app", connection=connection)
            assert_same(await trio.to_thread.run_sync(echoed), data)
            assert await opened(plane) == 3
            await eventually(lambda: len(plane.audit(operation="tunnel_opened")) == 3)
            assert len(plane.audit(operation="tunnel_open_failed")) == 2


@pytest.mark.parametrize(("count", "tried"), [(1, 1), (2, 2), (4, 3)])
async def test_at_most_three_are_tried_and_the_cause_is_the_dials(tmp_path, nursery, count, tried):
    async with plane_in(tmp_path) as plane:
        await instances(plane, nursery, *(dead() for _ in range(count)))
        with pytest.raises(DialFailedError, match="refused"):
            await open_tunnel(await plane.connect(), TCP)
        [totals], _ = await plane.gateway.operations.totals()
        assert sum(totals.opens.values()) == tried


async def test_two_silent_instances_delay_only_the_first_caller(tmp_path, nursery, listener):
    def healthy():
        offers = plane.gateway.sessions.instances_of("sv::app").offers(Wanted("tcp", "", ""))
        return list(offers.healthy)

    with black_hole() as port:
        silent = f"tcp://{LOOPBACK}:{port}"
        async with plane_in(tmp_path) as plane:
            await instances(plane, nursery, silent, silent, listener.url)
            caller = await plane.connect()
            await open_tunnel(caller, TCP)
            assert await opened(plane) == 3
            await eventually(lambda: healthy() == ["sv::app::c"])
            await open_tunnel(caller, TCP)
            assert await opened(plane) == 4


@pytest.mark.parametrize(
    "close",
    [
        closes.denied("not you", "ask"),
        closes.dial_failed("the handshake failed", "mend it"),
        closes.path_lost("gone")._replace(nothing_written=True),
        closes.denied("not you", "ask")._replace(nothing_written=True),
    ],
)
async def test_no_other_close_leads_to_another_instance(tmp_path, nursery, listener, close):
    async with plane_in(tmp_path) as plane:
        first, _ = await instances(plane, nursery, listener.url, listener.url)
        refuse_late(first, close)
        with pytest.raises(TunnelplaneError, match=close.cause):
            await open_tunnel(await plane.connect(), TCP)
        assert await opened(plane) == 1


@on_both_pumps
async def test_early_datagrams_reach_the_next_instance(tmp_path, nursery, pump):
    with datagram_socket() as backend:
        async with plane_in(tmp_path, pump) as plane:
            first, _ = await instances(plane, nursery, dead("udp"), udp_url(backend))
            refuse_late(first)
            with datagram_socket(await plane.forward("sv::app", "udp")) as client:
                for sent in ([b"1", b"2", b"3"], [b"4"]):
                    for data in sent:
                        client.send(data)
                    for data in sent:
                        received, source = await trio.to_thread.run_sync(backend.recvfrom, KIB)
                        assert received == data
                backend.sendto(b"back", source)
                assert await trio.to_thread.run_sync(client.recv, KIB) == b"back"


async def test_a_websocket_moves_on_only_before_its_handshake_is_sent(tmp_path, nursery):
    def upgrade():
        with websocket.connect(port):
            pass

    with websocket.Backend() as backend, Backend(lambda sock: sock.recv(KIB)) as hangs_up:
        async with plane_in(tmp_path) as plane:
            rude = hangs_up.url.replace("tcp", "ws")
            await instances(plane, nursery, dead("ws"), backend.url, rude)
            port = await plane.forward("sv::app", "ws")
            await trio.to_thread.run_sync(upgrade)
            assert await opened(plane) == 2
            await plane.gateway.operations.drain_instance("sv::app::a")
            await plane.gateway.operations.drain_instance("sv::app::b")
            await plane.connect("sv::app::d")
            with pytest.raises(Exception, match="502"):
                await trio.to_thread.run_sync(upgrade)
            assert await opened(plane) == 3


@pytest.mark.parametrize("size", [3, 100 * KIB])
async def test_a_request_moves_on_only_if_its_caller_asks(tmp_path, nursery, reporter, size):
    async with plane_in(tmp_path) as plane:
        await instances(plane, nursery, dead("http"), web.url_of(reporter))
        post = partial(request, await plane.connect(), "POST", "sv::app", body=bytes(size))
        with pytest.raises(DialFailedError):
            await post()
        assert (await post(retry_dial=True)).status == 200
        assert await opened(plane) == 3


async def test_a_mistyped_hint_names_the_nearest(tmp_path, nursery, listener):
    async with plane_in(tmp_path) as plane:
        await instances(plane, nursery, f"db-replica={listener.url}", f"db-primary={listener.url}")
        opening = Target("sv::app", "db-primry").to_open(pb.TunnelOpen.TCP)
        with pytest.raises(DeniedError, match="such as 'db-primary' or 'db-replica';"):
            await open_tunnel(await plane.connect(), opening)
        assert await opened(plane) == 1
