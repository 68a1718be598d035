"""What real database clients print when their tunnel cannot be opened."""

import socket
import struct

import pytest

from testbed.processes import LOOPBACK, free_port, program, run
from testbed.servers import postgres_client, postgres_program
from testbed.sockets import abort, assert_reset, connect, is_reset, receive_all
from testbed.stack import ANY_PORT, on_pumps

GSSENC_REQUEST, SSL_REQUEST = (struct.pack("!IHH", 8, 1234, code) for code in (5680, 5679))


@pytest.fixture(scope="module")
def gateway_settings():
    allowed = [f"*::tcp {hint}" for hint in ("db-primary", "maria", "cache", "live", "plain")]
    return {"acl": [{"from": "ag::default::*", "to": "sv::*", "tunnel_target": allowed}]}


@pytest.fixture(scope="module")
def forward(shared_stack, manual):
    down = f"{LOOPBACK}:{free_port()}"
    shared_stack.expose(
        "db",
        *(f"{hint}=postgres://{down}" for hint in ("db-primary", "db-private")),
        *(f"maria=mysql://{down}", f"cache=redis://{down}", f"plain=tcp://{down}"),
        f"live={manual.url.replace('tcp', 'postgres')}",
    )
    return lambda hint, *more: shared_stack.forward("sv::db", "--hint", hint, *more).port


def psql(port, sslmode="prefer"):
    result = postgres_client("psql", port, "-Xc", "", sslmode=sslmode, check=False)
    assert result.returncode == 2
    return result.stderr


def test_psql_prints_the_cause_and_libpq_tries_its_next_host(forward):
    port, unused = forward("db-primary"), free_port()
    for sslmode in ("prefer", "disable"):
        said = psql(port, sslmode)
        assert "FATAL:  tunnelplane: backend open failed: backend db-primary" in said
        assert "connection refused" in said.lower() and "HINT:  start the backend" in said
    assert "SSL was required" in psql(port, "require")
    hosts = f"host={LOOPBACK},{LOOPBACK} port={port},{unused} user=u"
    assert f"port {unused} failed" in run(postgres_program("psql"), hosts, check=False).stderr
    with connect(port) as client:
        for asking in (GSSENC_REQUEST, SSL_REQUEST):
            client.sendall(asking)
            assert client.recv(1) == b"N"
        client.sendall(struct.pack("!IHH", 16, 3, 0) + b"user\0u\0\0")
        assert b"C57P03\0" in receive_all(client)


@on_pumps("native")
def test_mariadb_and_redis_clients_print_the_cause(forward):
    mariadb = program("mariadb", "mariadb-client-core"), "--no-defaults", "-h", LOOPBACK, "-P"
    redis = program("redis-cli", "redis-tools"), "-h", LOOPBACK, "-p"
    for command in ((*mariadb, forward("maria"), "-e", "DO 1"), (*redis, forward("cache"), "PING")):
        result = run(*command, check=False)
        said = (result.stdout + result.stderr).lower()
        assert "connection refused; to fix: start the backend" in said


@on_pumps("native")
def test_a_mistyped_hint_names_only_hints_that_the_caller_may_use(forward):
    said = psql(forward("db-primry"))
    assert "FATAL" in said and "such as 'db-primary'" in said and "db-private" not in said


@on_pumps("native")
def test_only_a_known_protocol_gets_a_reply_and_only_before_the_backend_has_answered(
    forward, manual
):
    assert is_reset(forward("plain"))
    assert "FATAL:  tunnelplane" in psql(forward("plain", "--protocol", "postgres"))
    with manual.pair(forward("live")) as (client, server):
        client.sendall(SSL_REQUEST)
        assert server.recv(8, socket.MSG_WAITALL) == SSL_REQUEST
        abort(server)
        assert_reset(client)


@on_pumps("native")
def test_the_protocol_is_remembered_after_the_service_and_the_gateway_have_gone(stack):
    gateway = stack.start_gateway()
    service = stack.expose("db", f"postgres://{LOOPBACK}:{free_port()}")
    port = stack.forward("sv::db").port
    assert "FATAL" in psql(port)
    service.stop()
    assert "no healthy sv::db instances" in psql(port)
    gateway.kill()
    assert "FATAL:  tunnelplane" in psql(port)


@on_pumps("native")
@pytest.mark.parametrize(
    ("hint", "env", "expected"),
    [
        ("db-primary", {}, "{listening}"),
        ("db-primary", {"PGHOST": "mine", "PGPORT": "7"}, "mine:7"),
        ("cache", {}, ":"),
    ],
)
def test_a_command_gets_pghost_and_pgport_unless_they_are_set(
    shared_stack, forward, tmp_path, hint, env, expected
):
    script = f'echo "$PGHOST:$PGPORT $TUNNELPLANE_LISTENING" > {tmp_path}/seen'
    arguments = "--hint", hint, "--", "sh", "-c", script
    env = {"PGHOST": "", "PGPORT": ""} | env
    assert (
        shared_stack.forward("sv::db", *arguments, listen=ANY_PORT, wait=False, env=env).wait() == 0
    )
    seen, listening = (tmp_path / "seen").read_text().split()
    assert seen == expected.format(listening=listening)
