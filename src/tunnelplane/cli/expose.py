"""`tunnelplane expose`: a terminator without a file."""

import re
import secrets
import socket
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import click
import trio
from msgspec import structs

from tunnelplane.backends.expose import drain, expose, parse_backends
from tunnelplane.cli.options import LinkOptions, Parsed, link_options, open_admin
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.config.backend import Backend, parse_method
from tunnelplane.config.values import drain_timeout_ms
from tunnelplane.core.connection import open_connection
from tunnelplane.logs import configure
from tunnelplane.wire.topics import Topic, make_topic, parse_topic


def _parse_name(text: str) -> Topic:
    if "://" in text:
        raise ValueError("that is a URL: put a name first, as in `expose pg tcp://127.0.0.1:5432`")
    return parse_topic("sv::" + text.removeprefix("sv::"), wildcard=True)


def _instance(name: Topic, suffix: str = "") -> Topic:
    """Named after the host, so that callers learn at once when this process has restarted."""
    host = re.sub(r"[^\w.-]", "", socket.gethostname(), flags=re.ASCII)[:64] or "host"
    return make_topic("sv", name.segments[0], host + suffix)


def _with_proxy_protocol(backends: list[Backend], version: str) -> list[Backend]:
    try:
        if not any(backend.kind == "tcp" for backend in backends):
            raise ValueError("only a tcp backend gets a PROXY header")
        return [
            structs.replace(backend, proxy_protocol=version) if backend.kind == "tcp" else backend
            for backend in backends
        ]
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--proxy-protocol") from None


@click.command("expose")
@click.argument("name", metavar="NAME[::INSTANCE]", type=Parsed("NAME", _parse_name))
@click.argument("specs", metavar="[HINT=]URL...", nargs=-1, required=True)
@click.option(
    "--every-gateway",
    is_flag=True,
    envvar="TUNNELPLANE_EVERY_GATEWAY",
    show_envvar=True,
    help="Keep a link to each gateway, so that no tunnel's data crosses the broker.",
)
@click.option(
    "--header-mode",
    type=click.Choice(["strict", "both", "passthrough", "none"]),
    default="strict",
    help="For HTTP: strict drops a caller's Authorization, and both keeps it.",
)
@click.option(
    "--allow-method",
    "methods",
    type=Parsed("METHOD", parse_method),
    multiple=True,
    help="An HTTP method to allow, in place of the usual seven; '*' is any. Can be repeated.",
)
@click.option(
    "--proxy-protocol",
    type=click.Choice(["v1", "v2"]),
    help="For TCP: start each connection with a PROXY header that names the caller's address.",
)
@link_options
def command(
    name: Topic,
    specs: tuple[str, ...],
    header_mode: str,
    methods: tuple[str, ...],
    every_gateway: bool,
    proxy_protocol: Literal["v1", "v2"] | None,
    **values: Any,
) -> None:
    """Offer local services as sv::NAME, with no byte or idle limit.

    A URL starts with tcp, postgres, mysql, redis, tcp+unix, udp, ws, wss, http, https or unix
    (HTTP on a socket). The first four may list several hosts.

    \b
    tunnelplane expose pg db-primary=tcp://10.0.0.5:5432
    tunnelplane expose pg 'db-primary=postgres://db1,db2/app?target_session_attrs=primary'
    tunnelplane expose cache 'redis://cache1,cache2?role=master'
    """
    options = LinkOptions(**values)
    try:
        backends = parse_backends(specs)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="[HINT=]URL") from None
    if proxy_protocol:
        backends = _with_proxy_protocol(backends, proxy_protocol)
    for at, backend in enumerate(backends):
        if backend.kind == "http":
            allowed = methods or backend.allow_methods
            backends[at] = structs.replace(backend, header_mode=header_mode, allow_methods=allowed)
    settings = replace(options.settings(), every_gateway=every_gateway)
    if not options.identity and name.is_wildcard:
        settings = replace(
            settings,
            identity=_instance(name),
            next_identity=lambda: _instance(name, "-" + secrets.token_hex(3)),
        )
    elif not options.identity:
        settings = replace(settings, identity=name)
    drain_seconds = drain_timeout_ms() / 1000
    configure(options.log_level or "info")

    async def main(lifecycle: Lifecycle) -> None:
        async with (
            open_connection(settings) as connection,
            expose(connection, backends) as terminator,
            open_admin(connection, options.admin),
        ):
            lifecycle.on_drain = partial(drain, connection, terminator, drain_seconds)
            lifecycle.ready()
            await trio.sleep_forever()

    run(main)
