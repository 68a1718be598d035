"""The forwards that `up` holds on one connection, and the line that it prints for each."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

import click
import trio

from tunnelplane.cli.tables import encodable
from tunnelplane.cli.up_ports import Remote
from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import Tunnel
from tunnelplane.forwards.listening import Listen, open_forward
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import printable
from tunnelplane.net.sockets import ListenError

# Nothing that a service has said goes into these, since they are pasted into a shell.
_PASTE: Final = {
    "postgres": "psql -h {host} -p {port}",
    "mysql": "mysql --protocol=tcp -h {host} -P {port}",
    "redis": "redis://{address}",
}


@dataclass(eq=False)
class Forward:
    """One local address, and what it reaches."""

    remote: Remote
    local: Listen
    protocol: str = ""
    # Set while it listens.
    bound: Listen | None = None
    # Why it could not, as was last printed.
    failure: str = ""
    # When it left the catalog, on Trio's clock.
    gone_at: float | None = None
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    finished: trio.Event = field(default_factory=trio.Event)


class Forwards:
    """The owner of `up`'s listeners."""

    def __init__(self, connection: Connection, nursery: trio.Nursery, *, to_stderr: bool) -> None:
        self.all: list[Forward] = []
        self._connection = connection
        self._nursery = nursery
        self._to_stderr = to_stderr
        self._finishing = trio.Event()

    async def listen(self) -> None:
        """Bind each that is not bound. One whose port is taken is named, once."""
        for forward in self.all:
            if forward.bound or forward.gone_at is not None:
                continue
            try:
                await self._nursery.start(self._serve, forward)
            except ListenError as error:
                if forward.failure != error.cause:
                    forward.failure = error.cause
                    click.echo(printable(f"{forward.remote}: {error}"), err=True)
            else:
                self.announce(forward)

    def announce(self, forward: Forward) -> None:
        if forward.bound:
            self._say(forward, f"{forward.bound!s:<16} {_paste(forward.bound, forward.protocol)}")

    def mark_gone(self, forward: Forward) -> None:
        """Its listener stays while it may have tunnels, which resume if the service returns."""
        now = trio.current_time()
        if forward.gone_at is None:
            forward.gone_at = now
            self._say(forward, "has gone")
        context, name = self._connection.context, forward.remote.service.removeprefix("sv::")
        if forward.remote.kind == "http":  # Requests are not among the tunnels.
            busy = now < forward.gone_at + context.resume_grace
        else:
            tunnels = (one for one in context.tunnels if isinstance(one, Tunnel))
            busy = any(tunnel.labels.service == name for tunnel in tunnels)
        if not busy:
            forward.scope.cancel()
            self.all.remove(forward)

    async def finish(self) -> None:
        """Stop listening. What local clients have written is still carried."""
        self._finishing.set()
        for forward in self.all:
            if forward.bound:
                await forward.finished.wait()

    def variables(self) -> dict[str, str]:
        """Each address, for a command's environment."""
        return {
            "TUNNELPLANE_LISTENING_" + re.sub(r"[^A-Z0-9]+", "_", str(one.remote).upper()): str(
                one.bound
            )
            for one in self.all
            if one.bound
        }

    async def _serve(self, forward: Forward, task_status: trio.TaskStatus[None]) -> None:
        service, hint, kind = forward.remote
        # A request has no hint, and picks its backend by name.
        target = Target(service, backend=hint) if kind == "http" else Target(service, hint)
        with trio.CancelScope() as forward.scope:
            async with open_forward(self._connection, forward.local, target) as forward.bound:
                task_status.started()
                await self._finishing.wait()
        forward.finished.set()

    def _say(self, forward: Forward, text: str) -> None:
        line = f"{forward.remote!s:<23} {text}".rstrip()
        click.echo(encodable(printable(line)), err=self._to_stderr)


def _paste(bound: Listen, protocol: str) -> str:
    if isinstance(bound.where, Path):
        return ""
    line = _PASTE.get(protocol, bound.scheme + "://{address}")
    return line.format(address=bound.where, host=bound.where.host, port=bound.where.port)
