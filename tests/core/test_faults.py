"""An exception for one tunnel resets that tunnel, is counted, and leaves every session up."""

import pytest
import trio

from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import PATIENCE
from testbed.sockets import datagram_socket, udp_url
from tunnelplane.backends.expose import expose, parse_backends
from tunnelplane.backends.terminator import Terminator
from tunnelplane.core.faults import END_FAILED, GATEWAY_FAILED
from tunnelplane.core.tunnel import State, Tunnel
from tunnelplane.forwards.tunnels import Caller, Target, open_tunnel
from tunnelplane.gateway import admission
from tunnelplane.gateway.translation.tunnels import TunnelTranslator
from tunnelplane.wire import tunnelplane_pb2 as pb

TCP = Target("sv::db").to_open(pb.TunnelOpen.TCP)


@pytest.fixture(params=["native", "portable"])
def pump_name(request):
    return request.param


@pytest.fixture
def break_once(monkeypatch):
    def patch(owner, name):
        def fail(*arguments, **keywords):
            monkeypatch.undo()
            raise ZeroDivisionError

        monkeypatch.setattr(owner, name, fail)

    return patch


def gateway_faults(plane):
    [family] = [each for each in plane.gateway.collect() if each.name.endswith("gateway_faults")]
    return family.samples[0].value


async def closed(tunnel):
    with trio.fail_after(PATIENCE):
        return await tunnel.wait_closed()


@pytest.mark.parametrize(
    ("owner", "name", "close"),
    [
        (admission, "check_form", GATEWAY_FAILED),
        (TunnelTranslator, "take", GATEWAY_FAILED),
        (TunnelTranslator, "deliver", GATEWAY_FAILED),
        (Terminator, "on_opening", END_FAILED),
        (Tunnel, "on_message", END_FAILED),
    ],
)
async def test_an_exception_for_a_message_resets_only_its_tunnel(
    tmp_path, listener, pump_name, break_once, owner, name, close
):
    async with open_plane(tmp_path, pump_name) as plane:
        caller, service = await plane.connect(), await plane.connect("sv::db::one")
        async with expose(service, parse_backends([listener.url])) as terminator:
            service.receivers.openings = lambda *opening: terminator.on_opening(*opening)
            sessions = caller.session, service.session
            bystander = await open_tunnel(caller, TCP)
            break_once(owner, name)
            victim = Caller(caller, TCP).open(caller.session)

            assert (await closed(victim)).cause == close.cause
            at_ends = caller.context.stats.faults.count + service.context.stats.faults.count
            assert (gateway_faults(plane), at_ends) == ((1, 0), (0, 1))[close is END_FAILED]
            assert (bystander.state, caller.session, service.session) == (State.OPEN, *sessions)
            await eventually(lambda: len(service.context.tunnels) == 1)
            assert (await open_tunnel(caller, TCP)).state is State.OPEN


@pytest.mark.parametrize("trigger", ["wake", "timer"])
async def test_an_exception_for_a_wake_or_a_timer_resets_only_its_tunnel(
    tmp_path, listener, pump_name, break_once, trigger
):
    async with open_plane(tmp_path, pump_name) as plane:
        await plane.expose("db", listener.url)
        caller = await plane.connect()
        bystander, session = await open_tunnel(caller, TCP), caller.session
        break_once(Tunnel, "close")
        victim = Caller(caller, TCP, idle_timeout=0.01 if trigger == "timer" else 600).open(session)
        if trigger == "wake":
            await victim.wait_while(State.OPENING)
            # A position beyond what was sent stops the endpoint, which wakes the tunnel.
            victim.endpoint.suspend()
            victim.endpoint.resume(session.stream, victim.id, pb.TunnelAck(delivered=99))

        assert await closed(victim) == END_FAILED
        assert caller.context.stats.faults.count == 1
        assert (bystander.state, caller.session) == (State.OPEN, session)


async def test_udp_tunnels_that_idle_out_at_once_cause_no_fault(tmp_path, pump_name):
    request = Target("sv::dns").to_open(pb.TunnelOpen.UDP)
    request.idle_timeout_ms = 1
    with datagram_socket() as backend:
        async with open_plane(tmp_path, pump_name) as plane:
            caller, service = await plane.connect(), await plane.connect("sv::dns::one")
            async with expose(service, parse_backends([udp_url(backend)])):
                session = service.session
                for _ in range(40):
                    with Caller(caller, request).open(caller.session) as tunnel:
                        await tunnel.wait_while(State.OPENING)
                        assert tunnel.accept
                        tunnel.close()
                await eventually(lambda: not service.context.tunnels)
                assert (service.session, service.context.stats.faults.count) == (session, 0)
