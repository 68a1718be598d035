"""A hint follows a database's primary, on real servers."""

import contextlib
import shlex
import signal

import psycopg
import pytest
import redis as redis_client
import yaml
from redis.backoff import NoBackoff
from redis.retry import Retry

from testbed.certificates import make_certificate
from testbed.databases import Patroni, mariadb, mariadb_client
from testbed.docs import example
from testbed.processes import LOOPBACK, free_port, run, wait_until
from testbed.servers import postgres, postgres_client, postgres_program, query, redis
from testbed.stack import on_pumps

pytestmark = on_pumps("native")


def ask(port, sql="SHOW cluster_name"):
    """The first value of the answer, or None if there is no session."""
    with contextlib.suppress(psycopg.OperationalError), session(port) as connection:
        return connection.execute(sql).fetchone()[0]


def session(port):
    options = {"user": "postgres", "sslmode": "disable", "autocommit": True}
    return psycopg.connect(host=LOOPBACK, port=port, **options)


def write(port):
    return ask(port, "INSERT INTO notes VALUES (1) RETURNING current_setting('cluster_name')")


def logged(node, event, text):
    node.wait_for(lambda: text in str(node.records(event=event)), f"{event} with {text!r}")


def test_writes_follow_a_promotion_and_never_return_to_the_old_primary(stack):
    with postgres("old") as old, postgres("new", standby_of=old) as new:
        query(old.port, "CREATE TABLE notes (n int)")
        wait_until(lambda: ask(new.port, "SELECT to_regclass('notes')"), "the table's copy")
        url = f"postgres://postgres@{LOOPBACK}:{old.port},{LOOPBACK}:{new.port}/postgres"
        roles = {"db-primary": "primary", "db-replica": "standby", "db-read": "prefer-standby"}
        specs = [f"{hint}={url}?target_session_attrs={role}" for hint, role in roles.items()]
        stack.start_gateway()
        connectors = [stack.expose(f"pg::{name}", *specs) for name in "ab"]
        primary, replica, read = (stack.forward("sv::pg", "--hint", hint).port for hint in roles)
        for connector in connectors:
            connector.wait_for_log("primary chosen", count=3)
        assert [write(primary), ask(replica), ask(read)] == ["old", "new", "new"]

        with session(replica) as reader, session(read) as tolerant:
            old.process.popen.send_signal(signal.SIGQUIT)
            old.process.wait()
            assert write(primary) is None
            assert reader.execute("SELECT 1").fetchone() == (1,)
            query(new.port, "SELECT pg_promote()")
            assert wait_until(lambda: write(primary), "a write") == "new"
            for connector in connectors:
                connector.wait_for_log("primary chosen", count=6)
            with pytest.raises(psycopg.OperationalError):
                reader.execute("SELECT pg_sleep(20)")
            assert tolerant.execute("SELECT 1").fetchone() == (1,)
        assert [(ask(replica), ask(read)) for _ in range(4)] == [(None, "new")] * 4

        with old.start_again():
            wait_until(lambda: write(old.port), "the old primary")
            for connector in connectors:
                connector.wait_for_log("host not used", count=3)
            answers = {(write(primary), ask(replica), ask(read)) for _ in range(6)}
            assert answers == {("new", None, "new")}
            new.process.stop()
            for connector in connectors:
                logged(connector, "backend unhealthy", "db-primary")
            assert {(write(primary), ask(read)) for _ in range(6)} == {(None, None)}


def test_the_manuals_commands_reach_the_primary_with_its_certificate_verified(stack, tmp_path):
    authority = make_certificate(tmp_path, "ca")
    issued = make_certificate(tmp_path, "postgres", issuer=authority, names="DNS:db.example.com")
    with postgres() as server:
        for file in issued:
            (server.directory / file.name).write_text(file.read_text())
        query(server.port, "SELECT pg_reload_conf()")
        query(server.port, "CREATE ROLE monitor LOGIN")
        ports = free_port(), free_port()
        commands = example("databases.md", "sh", "monitor@").replace("\\\n", "")
        commands += example("databases.md", "sh", "forward 15432")
        commands += example("databases.md", "sh", "verify-full")
        for shown, real in {
            "db1:5432,db2:5432": f"{LOOPBACK}:{free_port()},{LOOPBACK}:{server.port}",
            "15432": ports[0],
            "15433": ports[1],
            "db-ca.pem": authority[0],
        }.items():
            commands = commands.replace(shown, str(real))
        expose, *forwards, psql = map(shlex.split, commands.splitlines())
        stack.start_gateway()
        stack.expose(*expose[2:])
        for _, _, listen, *arguments in forwards:
            stack.forward(*arguments, listen=listen)
        login = postgres_program("psql"), "-U", "postgres", "-XAtc", "SHOW cluster_name"
        assert run(*login, psql[1]).stdout == "main\n"
        assert ask(ports[1]) is None


def test_a_check_that_cannot_log_in_says_so_and_keeps_its_password(stack):
    with postgres() as server:
        query(server.port, "CREATE ROLE monitor LOGIN PASSWORD 'right-secret'")
        rules = server.directory / "data" / "pg_hba.conf"
        rules.write_text("host all monitor all scram-sha-256\n" + rules.read_text())
        query(server.port, "SELECT pg_reload_conf()")
        url = (
            f"postgres://monitor@{LOOPBACK}:{server.port}/postgres?target_session_attrs=read-write"
        )
        stack.start_gateway()
        env = {"PGPASSWORD": "right-secret", "PGHOSTADDR": "127.0.0.9"}
        connector = stack.expose("pg", url, "--admin", "0", env=env)
        caller = stack.forward("sv::pg")
        with session(caller.port) as before:
            assert connector.metrics().total("tunnelplane_sidecar_backend_healthy") == 1
            query(server.port, "ALTER ROLE monitor PASSWORD 'another'")
            logged(connector, "check failed", "password authentication failed")
            logged(connector, "backend unhealthy", "cannot log in")
            assert connector.metrics().total("tunnelplane_sidecar_backend_healthy") == 0
            assert postgres_client("psql", caller.port, "-c", "", check=False).returncode
            refusal = caller.wait_for_refusal("cannot log in", "PGPASSWORD")
            assert str(server.port) not in refusal["cause"]
            assert before.execute("SELECT 1").fetchone() == (1,)
        assert "right-secret" not in connector.log + caller.log


def cache(port):
    options = {"password": "s=cr/t", "retry": Retry(NoBackoff(), 0)}
    return redis_client.Redis(LOOPBACK, port, single_connection_client=True, **options)


def port_behind(port):
    """None if the open fails, which the client sees as our error reply or as a reset."""
    try:
        with contextlib.suppress(redis_client.ConnectionError), cache(port) as client:
            return client.info("server")["tcp_port"]
    except redis_client.ResponseError as error:
        assert str(error).startswith("tunnelplane: "), error
    return None


def test_redis_follows_replicaof(stack):
    login = "--requirepass", "s=cr/t", "--masterauth", "s=cr/t"
    with redis(*login) as old, redis(*login, "--replicaof", LOOPBACK, old.port) as new:
        hosts = f"{LOOPBACK}:{old.port},{LOOPBACK}:{new.port}"
        stack.start_gateway()
        connector = stack.expose(
            "cache",
            f"master=redis://:s=cr%2Ft@{hosts}?role=master",
            f"replica=redis://{hosts}?role=replica",
            env={"REDISCLI_AUTH": "s=cr/t"},
        )
        master, replica = (stack.forward("cache", "--hint", h).port for h in ("master", "replica"))
        connector.wait_for_log("primary chosen", count=2)
        assert (port_behind(master), port_behind(replica)) == (old.port, new.port)

        old.process.kill()
        with cache(new.port) as direct:
            direct.replicaof("NO", "ONE")
        assert wait_until(lambda: port_behind(master), "a master") == new.port
        connector.wait_for_log("primary chosen", count=4)
        with redis(*login, port=old.port), cache(old.port) as returned, cache(master) as writer:
            connector.wait_for_log("host not used", count=2)
            assert writer.set("key", 1)
            assert (port_behind(master), port_behind(replica)) == (new.port, None)
            returned.replicaof(LOOPBACK, new.port)
            assert wait_until(lambda: port_behind(replica), "a replica") == old.port
        assert "s=cr" not in connector.log


def test_the_manuals_file_follows_a_switchover_by_patroni(stack):
    with Patroni() as cluster:
        cluster.start()
        old, new = cluster.HOSTS
        text = example("databases.md", "yaml", ":8008/primary")
        text = text.replace("db1:5432,db2:5432", f"{old}:{cluster.port},{new}:{cluster.port}")
        settings = yaml.safe_load(text.replace("8008", str(cluster.api_port)))
        stack.start_gateway()
        stack.sidecar("pg", settings["terminator"]["backends"])
        hints = "db-primary", "db-replica"
        primary, replica = (stack.forward("sv::pg", "--hint", hint).port for hint in hints)

        def where(port):
            return ask(port, "SELECT host(inet_server_addr()) || ' ' || pg_is_in_recovery()")

        assert wait_until(lambda: where(primary), "a primary") == f"{old} false"
        assert wait_until(lambda: where(replica), "a replica") == f"{new} true"
        switch = {"leader": old, "candidate": new}
        wait_until(lambda: cluster.status(old, "/switchover", switch) == 200, "a switchover")
        wait_until(lambda: where(primary) == f"{new} false", "the new primary")
        wait_until(lambda: where(replica) == f"{old} true", "the new replica")
        assert {where(primary) for _ in range(4)} == {f"{new} false"}


def test_mariadb_is_reached_while_it_is_up(stack):
    port = free_port()
    stack.start_gateway()
    connector = stack.expose("maria", f"mysql://{LOOPBACK}:{free_port()},{LOOPBACK}:{port}")
    caller = stack.forward("sv::maria")
    with mariadb(port):
        assert mariadb_client(caller.port, "SELECT 6 * 7").stdout == "42\n"
        aborted = mariadb_client(caller.port, "SHOW GLOBAL STATUS LIKE 'Aborted_connects'")
        assert aborted.stdout.split() == ["Aborted_connects", "0"]
    assert "host 2: Connection refused" in mariadb_client(caller.port, "SELECT 1").stderr
    caller.wait_for_refusal("Connection refused")
    with mariadb(port):
        connector.wait_for_log("backend healthy")
        assert mariadb_client(caller.port, "SELECT 6 * 7").stdout == "42\n"
