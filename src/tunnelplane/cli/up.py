"""`tunnelplane up`: all of a caller's forwards in one process."""

from contextlib import suppress
from functools import partial
from typing import Any, Final, NamedTuple, NoReturn

import click
import trio

from tunnelplane.cli.completion import complete_remote
from tunnelplane.cli.options import LinkOptions, Parsed, link_options, open_admin
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.cli.up_forwards import Forward, Forwards
from tunnelplane.cli.up_ports import HOST, Ports, Remote
from tunnelplane.client.listing import ServiceEntry, list_entries
from tunnelplane.client.options import full_topic
from tunnelplane.config.addresses import Address
from tunnelplane.config.profiles import KINDS
from tunnelplane.config.values import drain_timeout_ms
from tunnelplane.core.connection import Connection, open_connection
from tunnelplane.forwards.drain import drain
from tunnelplane.forwards.listening import Listen, parse_listen
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import Throttle, configure, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.catalog import is_literal
from tunnelplane.wire.errors import TunnelplaneError, UnavailableError

log = get_logger(__name__)

POLL_SECONDS: Final = 2
MAX_FORWARDS: Final = 256


class _Asked(NamedTuple):
    """One argument. Without `local`, its port is chosen."""

    local: Listen | None
    remote: Remote


def _parse_asked(text: str) -> _Asked:
    port, _, name = text.partition("=") if "=" in text else ("", "", text)
    if name.isdigit() and not port.isdigit():
        raise ValueError("write PORT=SERVICE[/HINT], as in 5432=pg/db-primary")
    local = parse_listen(port) if port else None
    service, _, hint = name.partition("/")
    target = Target(full_topic(service.strip()), hint.strip())
    return _Asked(local, Remote(target.topic, target.remote_hint, local.scheme if local else "tcp"))


def _remotes(entries: list[ServiceEntry]) -> dict[Remote, str]:
    """The protocol of each that can be forwarded. A pattern names no one hint to ask for."""
    remotes = {}
    for entry in entries:
        hint = entry.backend if entry.kind == "http" else entry.hint
        with suppress(ValueError):
            Target(entry.service, hint)
            if is_literal(hint) and (kind := entry.kind or "tcp") in KINDS:
                remotes[Remote(entry.service, hint, kind)] = entry.protocol
    return remotes


class _Up:
    """One run of `up`: it keeps the forwards in step with the arguments, or with the catalog."""

    def __init__(
        self, connection: Connection, forwards: Forwards, asked: list[_Asked], profile: str | None
    ) -> None:
        self._connection = connection
        self._forwards = forwards
        self._asked = asked
        named = (one.local.where for one in asked if one.local)
        self._ports = Ports(profile, (one.port for one in named if isinstance(one, Address)))
        self._throttle = Throttle(interval=600, burst=1)

    async def start(self) -> None:
        """Raises a TunnelplaneError."""
        if not self._asked:
            await self._connection.wait_session()
            await self._follow_catalog()
            if not self._forwards.all:
                click.echo("No service that this caller may reach is connected yet.", err=True)
            return
        offered: dict[Remote, str] = {}
        with suppress(TunnelplaneError):  # It only gives the lines to paste.
            offered = _remotes(await list_entries(self._connection))
        for local, remote in self._asked:
            same = [
                one
                for one in offered
                if one.service == remote.service and remote.hint in ("", one.hint)
            ]
            if len(same) == 1 and not local:
                remote = remote._replace(kind=same[0].kind)
            protocol = offered.get(same[0] if len(same) == 1 else remote, "")
            if local is None:
                await trio.to_thread.run_sync(self._ports.assign, {remote: protocol})
            self._forwards.all.append(Forward(remote, local or self._local(remote), protocol))
        await self._forwards.listen()
        if not any(forward.bound for forward in self._forwards.all):
            raise TunnelplaneError("none of the addresses is free", "choose others")

    async def keep(self) -> NoReturn:
        while True:
            await trio.sleep(POLL_SECONDS)
            if self._asked:
                await self._forwards.listen()
            elif self._connection.session:
                try:
                    await self._follow_catalog()
                except TunnelplaneError as error:
                    event = "cannot list the services"
                    self._throttle(log.warning, event, cause=error.cause, remedy=error.remedy)

    async def _follow_catalog(self) -> None:
        forwards, offered = self._forwards, _remotes(await list_entries(self._connection))
        for forward in list(forwards.all):
            if offered.pop(forward.remote, None) is None:
                forwards.mark_gone(forward)
            elif forward.gone_at is not None:
                forward.gone_at = None
                forwards.announce(forward)
        new = dict(list(offered.items())[: MAX_FORWARDS - len(forwards.all)])
        if len(new) < len(offered):
            cause, remedy = f"the limit is {MAX_FORWARDS}", "name those that you need"
            self._throttle(log.warning, "some forwards are left out", cause=cause, remedy=remedy)
        if new:
            present = {forward.remote: forward.protocol for forward in forwards.all}
            await trio.to_thread.run_sync(self._ports.assign, present | new)
            forwards.all += (Forward(one, self._local(one), new[one]) for one in new)
        await forwards.listen()

    def _local(self, remote: Remote) -> Listen:
        return Listen(remote.kind, Address(HOST, self._ports.given[remote]))


class _WithChild(click.Command):
    """A command with any number of arguments of its own, and a program's after `--`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        rest = super().parse_args(ctx, args[:end])
        ctx.params["child"] = args[end + 1 :]
        return rest


@click.command("up", cls=_WithChild)
@click.argument(
    "asked",
    metavar="[[PORT=]SERVICE[/HINT]]... [-- CMD...]",
    nargs=-1,
    type=Parsed("FORWARD", _parse_asked),
    shell_complete=complete_remote,
)
@link_options
def command(asked: tuple[_Asked, ...], child: list[str], **values: Any) -> None:
    """Forward these services, or all that this caller may reach, in one process.

    CMD starts once they listen, and its exit status is ours.

    \b
    tunnelplane up
    tunnelplane up 5432=pg/db-primary 6379=cache -- make test
    """
    options = LinkOptions(**values)
    settings, profile = options.settings(), options.profile_name()
    drain_seconds = drain_timeout_ms() / 1000
    configure(options.log_level or ("warn" if child else "info"))

    async def main(lifecycle: Lifecycle) -> int:
        lifecycle.status_when_stopped = 1 if child else 0
        async with (
            open_connection(settings) as connection,
            open_admin(connection, options.admin),
            open_background() as nursery,
        ):
            forwards = Forwards(connection, nursery, to_stderr=bool(child))
            up = _Up(connection, forwards, list(dict.fromkeys(asked)), profile)
            lifecycle.ready()
            if child:
                await connection.first_session()
                await up.start()
            else:
                lifecycle.on_drain = partial(drain, connection, drain_seconds)
                with suppress(UnavailableError):  # The next look at the catalog mends it.
                    await up.start()
                await up.keep()
            async with open_background() as keeping:
                keeping.start_soon(up.keep)
                status = await lifecycle.run_child(child, **forwards.variables())
            await forwards.finish()
        return status

    run(main)
