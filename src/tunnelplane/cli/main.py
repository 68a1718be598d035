"""The `tunnelplane` program. Each command is imported only when it is needed."""

import errno
import re
import sys
from contextlib import suppress
from difflib import get_close_matches
from importlib import import_module
from itertools import pairwise, takewhile
from typing import Final

import click

from tunnelplane.cli import process
from tunnelplane.config.errors import ConfigError, quoted
from tunnelplane.config.keys import TOKEN_PREFIX
from tunnelplane.logs import printable
from tunnelplane.version import VERSION
from tunnelplane.wire.errors import TunnelplaneError

_COMMANDS: Final = (
    "demo",
    "init",
    "gateway",
    "invite",
    "join",
    "login",
    "expose",
    "forward",
    "ls",
    "up",
    "sidecar",
    "status",
    "probe",
    "audit",
    "check",
    "key",
    "connect",
)
_USAGE_STATUS: Final = 2
# A full disk, a terminal that has gone, and a stream that is not open for writing or must not wait.
_OUTPUT_ERRORS: Final = (errno.ENOSPC, errno.EIO, errno.EBADF, errno.EAGAIN)
# Long enough to hold the secret.
_TOKEN: Final = re.compile(rf"\W*{TOKEN_PREFIX}[a-z2-7]{{40}}", re.IGNORECASE)


class _Commands(click.Group):
    """The program's commands, each imported when it is first named."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f".{cmd_name}", __package__).command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not args[0].startswith("-") and not ctx.resilient_parsing:
            near = get_close_matches(args[0].lower(), _COMMANDS, n=1)
            advice = f"did you mean `{near[0]}`?" if near else f"use {', '.join(_COMMANDS)}"
            ctx.fail(f"{quoted(args[0])} is not a command; {advice}")
        if args[0] != "join" and _has_stray_token(args) and not ctx.resilient_parsing:
            ctx.fail("an invitation's token is not a name; give it as --join TOKEN, or to `join`")
        return super().resolve_command(ctx, args)


def _has_stray_token(args: list[str]) -> bool:
    """Taken for a name, it would be printed, sent to a gateway and audited while it still works."""
    ours = takewhile("--".__ne__, args)
    return any(_TOKEN.match(word) and before != "--join" for before, word in pairwise(ours))


def _print_version(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        from tunnelplane.core.pump_choice import describe_pump

        click.echo(f"tunnelplane {VERSION}, {describe_pump()}")
        context.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the pump in use.",
)
def program() -> None:
    """Tunnels to services behind NAT, with identity, ACL and audit. Start with `demo`."""


def main() -> None:
    process.hold_hang_up(sys.argv[1:])
    process.open_streams()
    process.leave_first_process()
    try:
        program(prog_name="tunnelplane")
    except* (ConfigError, TunnelplaneError, OSError) as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
    finally:
        process.flush_streams()
    if isinstance(error, BrokenPipeError):  # Its reader has all that it wants, as `head` does.
        sys.exit(1)
    if isinstance(error, OSError):
        if error.errno not in _OUTPUT_ERRORS:
            raise error
        error = TunnelplaneError(f"cannot write: {error.strerror}", "check where the output goes")
    with suppress(OSError):
        click.echo(f"Error: {printable(str(error))}", err=True)
    process.flush_streams()
    sys.exit(_USAGE_STATUS if isinstance(error, ConfigError) else 1)
