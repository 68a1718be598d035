"""`tunnelplane key`."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
import msgspec

from tunnelplane.cli.admin_options import admin_client, admin_options
from tunnelplane.cli.new_files import create_files
from tunnelplane.cli.options import Parsed
from tunnelplane.cli.tables import print_table
from tunnelplane.config.keys import hash_key, new_key
from tunnelplane.logs import printable
from tunnelplane.wire.errors import DeniedError


class _Holder(msgspec.Struct):
    """What `key ls` reads of a key or of a waiting invitation."""

    id: str
    identities: list[str]
    expires_at: datetime | None = None
    source: str = "invitation"

    def state(self) -> str:
        if self.source == "invitation":
            return "invited"
        return "expired" if self.expires_at and self.expires_at <= datetime.now(UTC) else "active"


class _InOrder(click.Group):
    """A group that lists its commands as they are defined."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group("key", cls=_InOrder)
def command() -> None:
    """Make, list and revoke API keys."""


@command.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write the key to this new file, with mode 0600, and print only its hash.",
)
def new(out: Path | None) -> None:
    """Make a key, and the hash that goes in the gateway's file."""
    key = new_key()
    digest = hash_key(key)
    if out:
        create_files(secret={out: key + "\n"}, public={})
    else:
        click.echo(f"key: {key}")
    click.echo(f"sha256: {digest}")
    click.echo(
        "\nGive the key to its user. Add the hash under `keys` in the gateway's file, with a name\n"
        "and the identities that the key may claim:\n"
        f'  - {{name: NAME, sha256: "{digest}", identities: ["ag::default::*"]}}',
        err=True,
    )


@command.command("ls")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
@admin_options
def list_keys(as_json: bool, **values: Any) -> None:
    """Show who has access: the keys, and the invitations that are waiting."""
    api = admin_client(**values)
    holders = api.list_all("keys", _Holder) + api.list_all("invitations", _Holder)
    if as_json:
        rows = [msgspec.to_builtins(one) | {"state": one.state()} for one in holders]
        click.echo(json.dumps(rows))
        return
    table = [("NAME", "STATE", "EXPIRES", "SOURCE", "IDENTITIES")]
    for one in holders:
        expires = f"{one.expires_at:%Y-%m-%d %H:%M} UTC" if one.expires_at else "never"
        table.append((one.id, one.state(), expires, one.source, " ".join(one.identities)))
    print_table(table)


@command.command()
@click.argument("name", metavar="NAME", type=Parsed("NAME", str))
@admin_options
def revoke(name: str, **values: Any) -> None:
    """End a key now, with its tunnels and the rules that its invitation made."""
    from tunnelplane.admin.replies import Saved  # slow to import, and --help is not

    api = admin_client(**values)
    # Invitations come first, since one may become a key meanwhile.
    for path in ("invitations", "keys"):
        url = f"{path}/{quote(name, safe='', errors='replace')}"
        if saved := api.delete_if_there(url, Saved):
            for warning in saved.warnings:
                click.echo(f"Warning: {printable(warning)}", err=True)
            click.echo(printable(f"{name}: {saved.message}"))
            return
    raise DeniedError(f"no key or invitation is named {name!r}", "see `tunnelplane key ls`")
