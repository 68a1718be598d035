"""The registry behind PgBouncer in transaction mode, which shares sessions among its clients."""

import os
from urllib.parse import urlsplit

import psycopg

from testbed.processes import LOOPBACK, Process, free_port, program

SETTINGS = """
[databases]
postgres = host=127.0.0.1 port={server} user=reader
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 1
"""


def test_lookups_work_and_leave_nothing_in_the_shared_session(site, echo, tmp_path):
    port, file = free_port(), tmp_path / "pgbouncer.ini"
    file.write_text(SETTINGS.format(server=urlsplit(site.reader_url).port, port=port))
    url = f"postgres://reader@{LOOPBACK}:{port}/postgres"
    user = ["-u", "nobody"] if os.geteuid() == 0 else []
    with Process(program("pgbouncer", "pgbouncer"), *user, file) as bouncer:
        bouncer.wait_for_text("process up")
        with site.serve("native", site.config(url=url)) as proxy:
            client = site.permitted_client(echo)
            assert site.request(proxy.port, client, echo, data=b"hello")[1] == b"hello"
            with psycopg.connect(url, autocommit=True) as other:
                assert other.execute("SHOW statement_timeout").fetchall() == [("0",)]
                assert other.execute("SELECT FROM pg_prepared_statements").fetchall() == []
