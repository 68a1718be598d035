"""What a tunnel's end costs, who owns it, and what its timer does."""

import trio
import trio.testing

from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import LOOPBACK
from testbed.sockets import datagram_socket, udp_url
from tunnelplane.backends.expose import expose, parse_backends
from tunnelplane.core.tunnel import State
from tunnelplane.forwards.tunnels import OPEN_SECONDS, Caller, Target, open_tunnel
from tunnelplane.wire import tunnelplane_pb2 as pb

TCP = Target("sv::db").to_open(pb.TunnelOpen.TCP)


def living_tasks():
    return trio.lowlevel.current_statistics().tasks_living


async def test_an_open_tunnel_has_no_task(tmp_path, listener):
    async with open_plane(tmp_path, "native") as plane:
        await plane.expose("db", listener.url)
        connection = await plane.connect()
        port = await plane.forward("sv::db", connection=connection)
        tunnels, before = connection.context.tunnels, living_tasks()
        clients = [await trio.open_tcp_stream(LOOPBACK, port) for _ in range(40)]
        await eventually(lambda: [each.state for each in tunnels] == [State.OPEN] * 40)

        assert living_tasks() - before < 10
        for client in clients:
            await client.aclose()


async def test_a_terminator_that_stops_resets_its_tunnels_and_the_connection_stays(
    tmp_path, listener
):
    async with open_plane(tmp_path, "portable") as plane:
        service, caller = await plane.connect("sv::db::one"), await plane.connect()
        async with expose(service, parse_backends([listener.url])):
            tunnel = await open_tunnel(caller, TCP)
        assert not service.context.tunnels
        assert (await tunnel.wait_closed()).cause == "the other end stopped"
        assert service.session


async def test_an_open_that_nobody_answers_ends_at_its_limit(tmp_path, mock_clock):
    mock_clock.rate = 1
    async with open_plane(tmp_path, "portable") as plane:
        await plane.connect("sv::db::one")
        connection = await plane.connect()
        tunnel = Caller(connection, TCP).open(connection.session)
        # In steps, so that pings are answered.
        for _ in range(int(OPEN_SECONDS)):
            await trio.testing.wait_all_tasks_blocked(0.001)
            mock_clock.jump(1)
        assert "no answer to the open within 30 s" in (await tunnel.wait_closed()).cause


async def test_a_wake_that_comes_after_a_check_was_due_does_no_harm(tmp_path, mock_clock):
    mock_clock.rate = 1
    with datagram_socket() as backend:
        async with open_plane(tmp_path, "portable") as plane:
            await plane.expose("dns", udp_url(backend))
            connection = await plane.connect()
            request = Target("sv::dns").to_open(pb.TunnelOpen.UDP)
            tunnel = Caller(connection, request, idle_timeout=4).open(connection.session)
            await tunnel.wait_while(State.OPENING)
            await trio.testing.wait_all_tasks_blocked()
            mock_clock.jump(2)
            tunnel.wake()
            assert tunnel.state is State.OPEN
