"""A tunnel that cannot go on never looks finished, and the path comes back by itself."""

import signal

from testbed.sockets import assert_carries, assert_reset, connect, is_reset, transfer
from testbed.stack import on_pumps

NO_RESUME = ("--resume-grace", "0")


def test_without_resume_killing_any_process_resets_both_ends(stack, listener):
    gateway = stack.start_restartable_gateway()
    expose = stack.expose("app::one", listener.url, *NO_RESUME)
    forward = stack.forward("sv::app", *NO_RESUME)

    def kill_during_a_flow(victim):
        with listener.pair(forward.port) as ends:
            assert_carries(*ends)
            victim.kill()
            assert_reset(*ends)

    kill_during_a_flow(forward)
    forward = stack.forward("sv::app")  # One end's refusal to resume is enough.

    kill_during_a_flow(expose)
    assert is_reset(forward.port)
    expose = stack.expose("app::one", listener.url, *NO_RESUME)

    kill_during_a_flow(gateway)
    stack.start_gateway_again()
    for node in (expose, forward):
        node.wait_for_log("connected", count=2)
    with listener.pair(forward.port) as ends:
        assert_carries(*ends)


@on_pumps("native-gateway")
def test_a_terminator_that_has_restarted_resets_the_tunnel_and_says_why(stack, listener):
    stack.start_gateway()
    expose = stack.expose("app::one", listener.url)
    forward = stack.forward("sv::app")
    with listener.pair(forward.port) as (client, server):
        assert_carries(client, server)
        expose.kill()
        assert_reset(server)
        stack.expose("app::one", listener.url)
        assert_reset(client)
    forward.wait_for_refusal("restart")


@on_pumps("portable-gateway")
def test_both_ends_are_reset_when_the_grace_runs_out(stack, listener):
    gateway = stack.start_gateway()
    expose = stack.expose("app", listener.url, "--resume-grace", "0.5")
    forward = stack.forward("sv::app", "--resume-grace", "0.5")
    with listener.pair(forward.port) as ends:
        assert_carries(*ends)
        gateway.kill()
        assert_reset(*ends)
    for node in (expose, forward):
        node.wait_for_refusal("not resumed within 0.5 s")


@on_pumps("native")
def test_a_draining_terminator_finishes_old_tunnels_while_new_ones_go_elsewhere(
    stack, listener, echo
):
    stack.start_gateway()
    patient = {"SHUTDOWN_DRAIN_TIMEOUT_SECS": "600"}
    old = stack.expose("app::old", listener.url, env=patient)
    port = stack.forward("sv::app").port
    with listener.pair(port) as ends:
        assert_carries(*ends)
        old.popen.send_signal(signal.SIGTERM)
        old.wait_for_log("draining")
        assert is_reset(port)

        stack.expose("app::new", echo.url)
        for _ in range(20):
            with connect(port) as client:
                assert_carries(client, client)
        assert_carries(*ends)
        assert old.running
        assert transfer(*ends, b"last") == transfer(*ends[::-1], b"last") == b"last"
    assert old.wait() == 0


@on_pumps("native")
def test_a_tunnel_that_outlasts_the_drain_limit_is_reset(stack, listener):
    stack.start_gateway()
    expose = stack.expose("app", listener.url, env={"SHUTDOWN_DRAIN_TIMEOUT_SECS": "1"})
    with listener.pair(stack.forward("sv::app").port) as ends:
        assert_carries(*ends)
        assert expose.stop() == 0
        assert_reset(*ends)
