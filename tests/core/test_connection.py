import random

import pytest
import trio
from msgspec.structs import replace

from testbed.parts import eventually
from testbed.processes import LOOPBACK
from testbed.sockets import closed_port
from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.core.backoff import backoff
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings
from tunnelplane.gateway.server import open_gateway
from tunnelplane.wire.errors import UnavailableError
from tunnelplane.wire.topics import parse_topic

CONFIG = GatewayConfig(listen=Address(LOOPBACK, 0))


def plain(*gateways, **settings):
    return Settings(gateways=gateways, insecure=True, **settings)


def test_waits_are_scattered_and_grow_to_five_seconds():
    random.seed(1)
    for failures, ceiling in [(0, 0.25), (2, 1), (5, 5), (10_000, 5)]:
        waits = [backoff(failures) for _ in range(200)]
        assert 0 <= min(waits) < ceiling * 0.1
        assert ceiling * 0.9 < max(waits) <= ceiling


async def test_a_client_fails_over_along_its_list_and_keeps_its_identity():
    with closed_port() as dead:
        async with (
            open_gateway(CONFIG, dev=True) as first,
            open_gateway(CONFIG, dev=True) as second,
        ):
            settings = plain(Address(LOOPBACK, dead), first.address, second.address)
            async with open_connection(settings) as connection:
                session = await connection.first_session()
                identity = connection.identity
                assert len(first.sessions) == 1
                await first.drain()
                await session.ended.wait()
                await connection.wait_session()
                assert len(second.sessions) == 1
                assert connection.identity == identity
                assert connection.context.stats.reconnects == 1


async def test_a_client_connects_once_its_gateway_has_started():
    with closed_port() as port:
        address = Address(LOOPBACK, port)
    async with open_connection(plain(address)) as connection:
        with pytest.raises(UnavailableError, match=r"Connection refused.*start the gateway"):
            await connection.first_session()
        assert "cannot reach" in connection.readiness()
        async with open_gateway(replace(CONFIG, listen=address), dev=True):
            await connection.wait_session()
            assert connection.readiness() is None


async def test_a_taken_identity_is_refused_unless_there_is_another_to_try():
    taken, other = parse_topic("sv::a::1"), parse_topic("sv::a::2")
    async with (
        open_gateway(CONFIG, dev=True) as gateway,
        open_connection(plain(gateway.address, identity=taken)) as holder,
    ):
        await holder.first_session()
        async with open_connection(plain(gateway.address, identity=taken)) as twin:
            with pytest.raises(UnavailableError, match="already connected"):
                await twin.first_session()
        settings = plain(gateway.address, identity=taken, next_identity=lambda: other)
        async with open_connection(settings) as twin:
            await twin.first_session()
            assert twin.identity == other


async def test_tls_to_a_plaintext_gateway_suggests_the_flag():
    async with (
        open_gateway(CONFIG, dev=True) as gateway,
        open_connection(Settings(gateways=(gateway.address,))) as connection,
    ):
        with pytest.raises(UnavailableError, match="--insecure"):
            await connection.first_session()


@pytest.mark.parametrize("text", [None, "not a certificate"])
async def test_a_bad_ca_file_is_named_before_anything_is_dialled(tmp_path, text):
    ca = tmp_path / "ca.pem"
    if text:
        ca.write_text(text)
    with closed_port() as port, pytest.raises(ConfigError, match=r"ca\.pem"):
        async with open_connection(Settings(gateways=(Address(LOOPBACK, port),), ca=ca)):
            pass


async def test_cancelling_the_block_still_tells_the_gateway():
    async with open_gateway(CONFIG, dev=True) as gateway:
        with trio.CancelScope() as scope:
            async with open_connection(plain(gateway.address)) as connection:
                session = await connection.first_session()
                scope.cancel()
                await trio.sleep_forever()
        assert session.status is not None
        assert not gateway.sessions


async def test_every_gateway_gets_a_link_and_the_drain():
    async with (
        open_gateway(CONFIG, dev=True) as first,
        open_gateway(CONFIG, dev=True) as second,
    ):
        # The gateway that is listed twice refuses the second link, and keeps the first.
        addresses = first.address, second.address, first.address
        settings = plain(*addresses, identity=parse_topic("sv::a::1"), every_gateway=True)
        async with open_connection(settings) as connection:
            await eventually(lambda: len(connection.sessions) == 2)
            connection.announce_drain()
            await eventually(lambda: all(s.draining for s in (*first.sessions, *second.sessions)))
            assert connection.context.stats.reconnects == 0
        assert not first.sessions and not second.sessions
