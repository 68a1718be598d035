import psycopg
import trio
import trio.testing

from tunnelplane.connect_proxy.config import load_connect_config
from tunnelplane.connect_proxy.pool import open_pool
from tunnelplane.connect_proxy.subjects import CertificateHolder

HOLDER = CertificateHolder("nobody", b"")
SERVER_PROCESSES = "SELECT pid FROM pg_stat_activity WHERE usename = 'reader'"


async def test_an_abandoned_lookup_costs_no_connection(site):
    policy = load_connect_config(
        site.config("query_timeout_ms = 10000\nmax_connections = 1")
    ).policy
    with psycopg.connect(site.admin_url, autocommit=True) as admin:
        async with open_pool(policy) as pool:
            before = set(admin.execute(SERVER_PROCESSES))
            for _ in range(3):
                with admin.transaction():
                    admin.execute("LOCK TABLE permission_registry")
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(pool.lookup, HOLDER, "db:1")
                        await trio.testing.wait_all_tasks_blocked()
                        nursery.cancel_scope.cancel()
                assert await pool.lookup(HOLDER, "db:1") == []
            assert set(admin.execute(SERVER_PROCESSES)) <= before
