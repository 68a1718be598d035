"""A real gateway, terminator and caller inside one Trio run, with TLS, keys and the ACL.

async with open_plane(tmp_path, "native") as plane:
    await plane.expose("pg", "db-primary=tcp://127.0.0.1:5432")
    port = await plane.forward("sv::pg", remote_hint="db-primary")
"""

import contextlib
import os
from unittest import mock

import yaml

from testbed.processes import LOOPBACK, json_lines
from testbed.stack import ANY_PORT, gateway_file
from tunnelplane.backends.expose import expose, parse_backends
from tunnelplane.cli.init import write_starter
from tunnelplane.config.addresses import Address
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings
from tunnelplane.forwards.listening import open_forward, parse_listen
from tunnelplane.forwards.tunnels import Target
from tunnelplane.gateway.server import open_gateway
from tunnelplane.wire.topics import parse_topic


class Plane:
    """What its methods open stays open until the end of `open_plane`'s block.

    So call them from the task that holds that block, outside any nursery or scope of your own.
    """

    def __init__(self, starter, gateway, cleanup):
        self.starter = starter
        self.gateway = gateway
        self.cleanup = cleanup

    async def connect(self, identity=None, *, port=None, **settings):
        """A Connection that has its session. `port` is that of a relay to the gateway."""
        is_service = identity and identity.startswith("sv::")
        key = (self.starter.service_key if is_service else self.starter.caller_key).read_text()
        settings = Settings(
            gateways=(Address(LOOPBACK, port or self.gateway.address.port),),
            credentials=lambda: {"api_key": key.strip()},
            identity=identity and parse_topic(identity),
            ca=self.starter.ca,
            **settings,
        )
        connection = await self.cleanup.enter_async_context(open_connection(settings))
        await connection.first_session()
        return connection

    async def expose(self, name, *specs, **options):
        """A Terminator for sv::NAME::one. `specs` are the command's `[HINT=]URL`."""
        connection = await self.connect(f"sv::{name}::one", **options)
        return await self.cleanup.enter_async_context(expose(connection, parse_backends(specs)))

    async def forward(self, topic, scheme="tcp", *, connection=None, **target):
        """The port of a new listener. `target` holds the other fields of Target."""
        listen = parse_listen(f"{scheme}://{ANY_PORT}")
        opening = open_forward(connection or await self.connect(), listen, Target(topic, **target))
        return (await self.cleanup.enter_async_context(opening)).where.port

    def audit(self, **fields):
        return json_lines((self.starter.directory / "audit.jsonl").read_text(), **fields)


@contextlib.asynccontextmanager
async def open_plane(directory, pump, **settings):
    """`settings` replace top-level keys of the gateway's file."""
    starter = write_starter(directory / "plane")
    settings = gateway_file(starter.directory, {"admin": {"listen": "off"}} | settings)
    starter.gateway_config.write_text(yaml.safe_dump(settings))
    with mock.patch.dict(os.environ, TUNNELPLANE_PUMP=pump):
        async with (
            open_gateway(load_gateway_config(starter.gateway_config)) as gateway,
            contextlib.AsyncExitStack() as cleanup,
        ):
            yield Plane(starter, gateway, cleanup)
