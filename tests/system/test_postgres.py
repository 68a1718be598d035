"""Two real PostgreSQL servers behind one terminator, chosen by hint."""

import hashlib
import re

import pytest

from testbed.metrics import BYPASS
from testbed.servers import postgres, postgres_client, query


@pytest.fixture(scope="module")
def databases():
    with postgres("db-primary") as primary, postgres("db-replica") as replica:
        yield {"db-primary": primary, "db-replica": replica}


@pytest.fixture(scope="module")
def ports(shared_stack, databases):
    shared_stack.expose("pg", *(f"{hint}={server.url}" for hint, server in databases.items()))
    return {hint: shared_stack.forward("sv::pg", "--hint", hint).port for hint in databases}


def dump(port, path):
    """The size and checksum of a dump of the table `large`."""
    postgres_client("pg_dump", port, "--table=large", "--file", path)
    checksum, size = hashlib.sha256(), path.stat().st_size
    with path.open("rb") as lines:
        for line in lines:
            if not line.startswith((b"\\restrict ", b"\\unrestrict ")):  # New for each dump.
                checksum.update(line)
    path.unlink()
    return size, checksum.hexdigest()


@pytest.fixture(scope="module")
def direct_dump(databases, tmp_path_factory):
    port = databases["db-primary"].port
    rows = "SELECT n, repeat(md5(n::text), 320) AS body FROM generate_series(1, 20000) n"
    query(port, f"CREATE UNLOGGED TABLE large AS {rows}")
    return dump(port, tmp_path_factory.mktemp("direct") / "dump.sql")


def test_psql_reaches_each_server_by_its_hint_through_the_bypass(shared_stack, ports):
    for hint, port in ports.items():
        hits = shared_stack.gateway.metrics().total(BYPASS, result="hit")
        assert query(port, "SHOW cluster_name") == hint
        assert shared_stack.gateway.metrics().total(BYPASS, result="hit") > hits


def test_postgres_can_use_its_own_tls_inside_the_tunnel(ports):
    sql = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    assert query(ports["db-primary"], sql, sslmode="require") == "t"


def test_pgbench_loads_and_runs_without_a_failed_transaction(ports):
    port = ports["db-replica"]
    postgres_client("pgbench", port, "--initialize", "--quiet")
    output = postgres_client("pgbench", port, "--client=8", "--transactions=20").stdout
    assert re.search(r"actually processed: 160/160\b", output)
    assert query(port, "SELECT count(*) FROM pgbench_history") == "160"


def test_a_200_mb_dump_has_the_checksum_of_a_direct_one(shared_stack, ports, direct_dump, tmp_path):
    assert direct_dump[0] > 200e6
    assert dump(ports["db-primary"], tmp_path / "dump.sql") == direct_dump
    metrics = shared_stack.gateway.metrics()
    assert metrics.total(BYPASS, result="hit") == metrics.total(BYPASS)
