"""Which proxy a backend is dialled through, as the backend sees it."""

import contextlib
import errno
import random
import socket

import pytest
import trio

from testbed.processes import LOOPBACK, free_port
from testbed.sockets import Listener, closed_port
from tests.net.proxies.rig import proxy
from tunnelplane.config.addresses import Address
from tunnelplane.config.backend import Backend
from tunnelplane.config.proxies import PooledProxy, ProxyPool, parse_proxy_url
from tunnelplane.net.proxies import dial, pool
from tunnelplane.net.sockets import DialError

DIRECT = LOOPBACK
REQUIRED = {"require_proxy_for_account_requests": True}


class Rig(contextlib.ExitStack):
    def __init__(self, nursery, listener):
        super().__init__()
        self.dialler, self.listener = pool.Dialler(nursery), listener

    def configure(self, *proxies, **settings):
        self.dialler.configure(ProxyPool(enabled=True, proxies=proxies, **settings))

    async def dial(self, name="db", url=None, kind="tcp"):
        backend = Backend(name=name, kind=kind, url=url or self.listener.url)
        return self.enter_context(await self.dialler.dial(backend))

    async def source(self, name="db"):
        self.last = await self.dial(name)
        return self.enter_context(self.listener.accept()).getpeername()[0]

    def health(self):
        return [member.healthy for member in self.dialler.members.values()]

    async def wait_for_health(self, *expected):
        with trio.fail_after(30):
            while self.health() != list(expected):
                await trio.sleep(0.005)


def entry(url, priority=0, *backends):
    return PooledProxy(url=parse_proxy_url(url), priority=priority, backends=backends)


@pytest.fixture
async def rig(nursery, listener):
    with Rig(nursery, listener) as rig:
        yield rig


@pytest.fixture
def dead():
    with closed_port() as port:
        yield f"http://{LOOPBACK}:{port}"


async def test_the_lowest_priority_wins_by_default(rig, http, socks5):
    rig.configure(entry(http.url, 2), entry(socks5.url, 1))
    assert {await rig.source() for _ in range(5)} == {socks5.source}


async def test_round_robin_takes_turns(rig, http, socks5):
    rig.configure(entry(http.url, 2), entry(socks5.url), strategy="round_robin")
    sources = [await rig.source() for _ in range(6)]
    assert sources == sources[:2] * 3 and sources[0] != sources[1]


async def test_least_connections_counts_only_live_ones(rig, http, socks5):
    rig.configure(entry(http.url), entry(socks5.url), strategy="least_connections")
    busy = await rig.source()
    for _ in range(5):
        assert await rig.source() != busy
        rig.last.close()


@pytest.mark.parametrize(("strategy", "share"), [("random", 0.5), ("weighted", 0.9)])
async def test_random_strategies_share_by_weight(rig, http, socks5, strategy, share):
    random.seed(1)
    rig.configure(entry(http.url, 8), entry(socks5.url, 0), strategy=strategy)
    sources = [await rig.source() for _ in range(60)]
    assert http.source in sources
    assert sources.count(socks5.source) / 60 == pytest.approx(share, abs=0.15)


async def test_bound_comes_before_unbound_before_shared_before_direct(rig, http, socks5):
    rig.configure(entry(http.url, 9, "db"), entry(socks5.url, 1))
    assert [await rig.source("db"), await rig.source("api")] == [http.source, socks5.source]
    rig.configure(entry(http.url, 0, "db"))
    assert await rig.source("api") == http.source
    rig.configure(entry(http.url, 0, "db"), allow_shared_proxy_fallback=False)
    assert await rig.source("api") == DIRECT
    rig.configure(entry(http.url, 0, "db"), allow_shared_proxy_fallback=False, **REQUIRED)
    with pytest.raises(DialError, match="bound to another"):
        await rig.dial("api")
    counts = rig.dialler
    assert counts.shared_fallback_selections == counts.direct_fallbacks == 1
    assert counts.strict_rejections == 1


async def test_a_dead_or_silent_proxy_is_passed_over(rig, dead, socks5, monkeypatch):
    monkeypatch.setattr(pool, "ATTEMPT_SECONDS", 0.1)
    with Listener() as silent:
        proxies = entry(dead), entry(f"http://{LOOPBACK}:{silent.port}", 1), entry(socks5.url, 2)
        rig.configure(*proxies, health_check_target=Address(LOOPBACK, silent.port), **REQUIRED)
        assert await rig.source() == socks5.source
        assert rig.health() == [False, False, True]


@pytest.mark.parametrize("settings", [REQUIRED, {"auto_failover": False}])
async def test_with_no_working_proxy_only_the_default_goes_direct(rig, dead, settings):
    rig.configure(entry(dead), **settings)
    for _ in range(2):
        with pytest.raises(DialError, match="refused"):
            await rig.dial()
    rig.configure(entry(dead))
    assert await rig.source() == DIRECT


async def test_a_working_proxys_refusal_is_final_and_costs_it_no_health(rig, either):
    rig.configure(entry(either.url))
    with closed_port() as port, pytest.raises(DialError, match="did not connect"):
        await rig.dial(url=f"{LOOPBACK}:{port}")
    assert (rig.health(), rig.dialler.direct_fallbacks) == ([True], 0)


async def test_our_own_lack_of_descriptors_is_no_reason_to_go_direct(rig, http, monkeypatch):
    async def exhausted(*address):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(dial, "dial", exhausted)
    rig.configure(entry(http.url))
    with pytest.raises(OSError, match="Too many"):
        await rig.dial()
    assert rig.health() == [True]


async def test_udp_goes_direct_unless_a_proxy_is_required(rig, http):
    rig.configure(entry(http.url))
    url = f"{LOOPBACK}:{rig.listener.port}"
    assert (await rig.dial(kind="udp", url=url)).type == socket.SOCK_DGRAM
    rig.configure(entry(http.url), **REQUIRED)
    with pytest.raises(DialError, match="UDP"):
        await rig.dial(kind="udp", url=url)


async def test_probes_find_a_death_and_a_return_with_no_traffic(rig, monkeypatch):
    monkeypatch.setattr(pool, "MIN_PROBE_INTERVAL_SECONDS", 0.01)
    port = free_port()
    with proxy("socks5", port) as first:
        rig.configure(entry(first.url), health_check_interval=0)
        assert await rig.source() == first.source
    await rig.wait_for_health(False)
    with proxy("socks5", port) as second:
        await rig.wait_for_health(True)
        assert await rig.source() == second.source


async def test_a_probe_with_a_target_tests_the_login_too(rig, either):
    with Listener() as target:
        address = Address(LOOPBACK, target.port)
        rig.configure(entry(either.url), entry(either.name), health_check_target=address)
        await rig.wait_for_health(True, False)
    assert [name for name, _ in rig.dialler.named_members()] == [either.name, f"{either.name}#2"]
