"""`tunnelplane invite`."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any, Final

import click

from tunnelplane.cli.admin_options import admin_client, admin_options
from tunnelplane.cli.options import Parsed
from tunnelplane.config.addresses import Address, parse_gateway_addresses
from tunnelplane.logs import printable

_UNIT_SECONDS: Final = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def _parse_expiry(text: str) -> datetime:
    try:
        if found := re.fullmatch(r"([0-9]{1,9}) ?([smhdw])", text):
            seconds = int(found[1]) * _UNIT_SECONDS[found[2]]
            return datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=seconds)
        if (moment := datetime.fromisoformat(text.upper())).tzinfo:
            return moment
    except (ValueError, OverflowError):
        pass
    raise ValueError("write a length such as 90m, 12h or 30d, or a time as 2030-01-01T00:00:00Z")


def _parse_target(text: str) -> str:
    """As in `forward`, `pg` and `sv::pg` stand for every instance of that service."""
    topic = text if "::" in text else f"sv::{text}"
    return f"{topic}::*" if re.fullmatch(r"sv::[^:]*[^:*]", topic) else topic


@click.command("invite")
@click.argument("name", metavar="NAME", type=Parsed("NAME", str))
@click.option(
    "--to",
    multiple=True,
    type=Parsed("PATTERN", _parse_target),
    help="Invite a caller who may reach these, such as 'sv::pg::*'; may be repeated.",
)
@click.option(
    "--hint",
    "hints",
    multiple=True,
    type=Parsed("PATTERN", str),
    help="Allow only tunnels with these hints, such as 'db-*'; may be repeated.",
)
@click.option(
    "--service",
    type=Parsed("SERVICE", lambda text: text.removeprefix("sv::")),
    help="Invite a machine that may expose this service, and nothing else.",
)
@click.option(
    "--expires", type=Parsed("WHEN", _parse_expiry), help="End the access then: 12h, 30d."
)
@click.option(
    "--gateway",
    type=Parsed("HOST:PORT", parse_gateway_addresses),
    help="Where the invited dials; else the gateway's public_address.",
)
@admin_options
def command(
    name: str,
    to: tuple[str, ...],
    hints: tuple[str, ...],
    service: str | None,
    expires: datetime | None,
    gateway: tuple[Address, ...] | None,
    **values: Any,
) -> None:
    """Print a token that lets one caller or service join, once, within 24 hours.

    \b
    tunnelplane invite db1 --service pg --config plane/gateway.yaml
    tunnelplane invite analyst --to 'sv::pg::*' --expires 30d --config plane/gateway.yaml
    """
    from tunnelplane.admin.replies import Invited  # slow to import, and --help is not

    if bool(to) == bool(service) or (service and hints):
        raise click.UsageError("give --to, with any --hint, for a caller; or else --service")
    asked = {
        "to": to,
        "hints": hints,
        "service": service,
        "expires_at": expires,
        "gateway": ",".join(map(str, gateway or ())),
    }
    body = {"name": name} | {key: value for key, value in asked.items() if value}
    invited = admin_client(**values).call("POST", "invitations", Invited, body)
    for warning in invited.warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)
    use = f"expose {service} HINT=URL" if service else "up"
    click.echo(
        f"This token works once, until {invited.token_expires_at:%Y-%m-%d %H:%M} UTC."
        f" Use it as: tunnelplane {use} --join TOKEN",
        err=True,
    )
    click.echo(printable(invited.token))
