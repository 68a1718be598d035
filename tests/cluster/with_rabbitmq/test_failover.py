"""Gateways that die or restart under clients who know of another."""

from concurrent.futures import ThreadPoolExecutor

from testbed import servers
from testbed.flows import Flow
from testbed.processes import wait_until
from testbed.sockets import closed_port


def in_order(*gateways):
    return ",".join(gateway.address for gateway in gateways)


def test_a_killed_gateway_takes_only_what_cannot_resume(cluster, redis, listener):
    survivor, doomed = cluster.add_gateway(), cluster.add_gateway()
    cluster.expose("stays::1", listener.url, gateway=survivor.address)
    cluster.expose("moves::1", listener.url, gateway=in_order(doomed, survivor))

    def start_flow(service, gateways, *options):
        caller = cluster.forward(f"sv::{service}", *options, gateway=gateways)
        flow = cluster.enter_context(Flow(caller.port, listener))
        flow.caller = caller
        flow.assert_moves()
        return flow

    no_resume = ("--resume-grace", "0")
    with closed_port() as port:
        living = [
            start_flow("stays", f"127.0.0.1:{port},{survivor.address}", *no_resume),
            start_flow("stays", in_order(doomed, survivor)),
            start_flow("moves", survivor.address),
            start_flow("moves", in_order(doomed, survivor)),
        ]
    dying = [
        start_flow("stays", in_order(doomed, survivor), *no_resume),
        start_flow("moves", survivor.address, *no_resume),
    ]
    doomed.kill()
    for flow in dying:
        flow.assert_resets()
        assert "gateway" in flow.caller.wait_for_log("tunnel failed")["cause"]
    for flow in living:
        flow.assert_moves()

    def slots():
        return redis.command("HGET", f"tunnelplane:1:{{{cluster.tenant}}}:counts", "default")

    wait_until(lambda: cluster.total("tunnelplane_registry_gateways") == 1, "the lease to end", 30)
    assert slots() == str(len(living))
    assert [flow.finish() for flow in living] == ["whole"] * len(living)
    for flow in dying:
        with Flow(flow.caller.port, listener) as again:
            again.assert_moves()
            assert again.finish() == "whole"
    wait_until(lambda: not slots(), "the slots to be freed")


def test_pgbench_loses_no_client_through_a_rolling_restart(cluster):
    clients = 4
    a, b = cluster.add_gateway(), cluster.add_gateway()
    with servers.postgres() as postgres, ThreadPoolExecutor(1) as pool:
        cluster.expose("pg::1", postgres.url, gateway=in_order(a, b))
        caller = cluster.forward("sv::pg", gateway=in_order(b, a))
        servers.query(postgres.port, "CREATE TABLE log (pid int); CREATE TABLE finish ()")
        # Each client keeps one session, and commits until the table `finish` has a row.
        script = cluster.directory / "script.sql"
        script.write_text(
            "BEGIN;\nINSERT INTO log VALUES (pg_backend_pid());\nCOMMIT;\n"
            "SELECT count(*) AS finished FROM finish \\gset\n"
            "\\if :finished\n\\set finished 1 / 0\n\\endif\n\\sleep 5 ms\n"
        )
        options = ("-n", "-f", script, "-c", clients, "-T", 100)
        running = pool.submit(
            servers.postgres_client, "pgbench", caller.port, *options, check=False, timeout=110
        )

        def wait_for_every_client():
            servers.query(postgres.port, "DELETE FROM log")
            sql = "SELECT count(DISTINCT pid) FROM log"
            wait_until(lambda: servers.query(postgres.port, sql) == str(clients), "every client")
            return servers.query(postgres.port, "SELECT DISTINCT pid FROM log ORDER BY pid")

        try:
            sessions = wait_for_every_client()
            for gateway in (a, b):
                assert gateway.stop() == 0
                assert wait_for_every_client() == sessions
                cluster.add_gateway(gateway.port)
            assert wait_for_every_client() == sessions
        finally:
            servers.query(postgres.port, "INSERT INTO finish DEFAULT VALUES")
        # The division is the only way that a script has to end its client.
        assert running.result().stderr.count("division by zero") == clients
