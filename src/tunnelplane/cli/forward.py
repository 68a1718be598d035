"""`tunnelplane forward`: a caller without a file."""

import os
import re
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import click
import trio

from tunnelplane.cli.completion import complete_hint, complete_service
from tunnelplane.cli.options import LinkOptions, Parsed, link_options, open_admin, parse_target
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.config.values import drain_timeout_ms
from tunnelplane.core.connection import Connection, open_connection
from tunnelplane.forwards.drain import drain
from tunnelplane.forwards.explainer import Explainer
from tunnelplane.forwards.listening import Listen, open_forward, parse_listen
from tunnelplane.forwards.stdio import forward_stdio
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import configure, get_logger
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.database_errors import DATABASE_PROTOCOLS

log = get_logger(__name__)

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def _parse_local(text: str) -> Listen | None:
    if text.startswith(("sv::", "ag::")):
        raise ValueError("that is a target: put the port first, as in `forward 5432 sv::pg`")
    return None if text == "-" else parse_listen(text)


async def _libpq_variables(connection: Connection, bound: Listen, target: Target) -> dict[str, str]:
    """Those that lead libpq to a PostgreSQL backend's listener, unless the user has set them."""
    explainer = Explainer(connection, target.to_open(pb.TunnelOpen.TCP))
    if bound.scheme == "tcp" and not target.protocol:
        await explainer.look_up()
    if (target.protocol or explainer.protocol) != "postgres":
        return {}
    if not isinstance(where := bound.where, Path):
        host, port = _LOOPBACK_OF.get(where.host, where.host), str(where.port)
    elif named := re.fullmatch(r"\.s\.PGSQL\.(\d+)", where.name):
        host, port = str(where.parent.absolute()), named[1]
    else:
        return {}  # libpq knows a Unix socket by no other name.
    variables = {"PGHOST": host, "PGPORT": port}
    return {name: value for name, value in variables.items() if not os.environ.get(name)}


@click.command("forward")
@click.argument("local", metavar="LISTEN", type=Parsed("LISTEN", _parse_local))
@click.argument(
    "topic", metavar="TARGET", type=Parsed("TARGET", parse_target), shell_complete=complete_service
)
@click.argument("child", metavar="[-- CMD...]", nargs=-1)
@click.option(
    "--hint",
    default="",
    metavar="HINT",
    help="Choose a backend by its hint.",
    shell_complete=complete_hint,
)
@click.option("--backend", default="", metavar="NAME", help="Choose a backend by its name.")
@click.option("--grant", default="", metavar="ID", help="Act under this grant.")
@click.option("--subject", default="", metavar="TYPE:ID", help="Whom the grant acts for.")
@click.option(
    "--sticky", default="", metavar="KEY", help="Keep this key's traffic on one instance."
)
@click.option(
    "--protocol",
    type=click.Choice(DATABASE_PROTOCOLS),
    metavar="NAME",
    help="Answer a failed open as postgres, mysql or redis. By default the service says which.",
)
@click.option(
    "--retry-dial", is_flag=True, help="Send an HTTP request whose dial failed to another instance."
)
@link_options
def command(
    local: Listen | None,
    topic: str,
    child: tuple[str, ...],
    hint: str,
    backend: str,
    grant: str,
    subject: str,
    sticky: str,
    protocol: str | None,
    retry_dial: bool,
    **values: Any,
) -> None:
    """Listen locally, and carry what arrives to TARGET, such as sv::pg.

    LISTEN is [tcp|udp|ws|http://]HOST:PORT, a bare port (on loopback), unix://PATH, or - for
    standard input and output. CMD starts once the path is ready, and its exit status is ours.

    \b
    tunnelplane forward 5432 sv::pg --hint db-primary -- psql -h 127.0.0.1
    """
    options = LinkOptions(**values)
    try:
        texts = map(str.strip, (hint, backend, grant, subject, sticky))
        target = Target(topic, *texts, protocol=protocol or "", retry_dial=retry_dial)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if protocol and (local is None or local.scheme != "tcp"):
        raise click.UsageError("--protocol is for a TCP listener: leave it out")
    if retry_dial and (local is None or local.scheme != "http"):
        raise click.UsageError("--retry-dial is for an http:// listener: tunnels always retry")
    if child and re.fullmatch(r"(\S*:)?\d+", child[0]) and not shutil.which(child[0]):
        raise click.UsageError(
            "forward takes one port and one target: for several, write"
            " `tunnelplane up PORT=SERVICE PORT=SERVICE`"
        )
    if child and local is None:
        raise click.UsageError("with - for LISTEN, no command can be run: use a pipe instead")
    settings, drain_seconds = options.settings(), drain_timeout_ms() / 1000
    # Beside a program's own output, only trouble is worth a line.
    configure(options.log_level or ("warn" if child or local is None else "info"))

    async def main(lifecycle: Lifecycle) -> int | None:
        if child or local is None:
            lifecycle.status_when_stopped = 1
        async with open_connection(settings) as connection, open_admin(connection, options.admin):
            if local is None:
                await forward_stdio(connection, target)
                return None
            async with open_forward(connection, local, target) as bound:
                log.info("listening", address=bound, protocol=bound.scheme, target=topic)
                lifecycle.ready()
                if not child:
                    lifecycle.on_drain = partial(drain, connection, drain_seconds)
                    await trio.sleep_forever()
                await connection.first_session()
                libpq = await _libpq_variables(connection, bound, target)
                return await lifecycle.run_child(child, TUNNELPLANE_LISTENING=str(bound), **libpq)

    run(main)
