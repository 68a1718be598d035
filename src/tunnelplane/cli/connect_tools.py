"""The commands that keep the CONNECT proxy's registry."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Final, TypeVar

import click

from tunnelplane.cli.connect import FILE, config_option
from tunnelplane.cli.new_files import create_files
from tunnelplane.cli.options import Parsed
from tunnelplane.config.addresses import Address
from tunnelplane.connect_proxy import keys
from tunnelplane.connect_proxy.config import (
    DEFAULT_OID,
    PolicySection,
    load_connect_config,
    parse_oid,
)
from tunnelplane.connect_proxy.destinations import parse_exact_destination
from tunnelplane.connect_proxy.explain import explain
from tunnelplane.connect_proxy.registry import TABLES, Validity, format_time, open_registry
from tunnelplane.connect_proxy.subjects import check_signable
from tunnelplane.logs import printable
from tunnelplane.net.x509 import new_client_certificate

_Command = TypeVar("_Command", bound=Callable[..., None])

_NAME: Final = Parsed("NAME", check_signable)
_DESTINATION: Final = Parsed("DESTINATION", parse_exact_destination)
_KIND: Final = click.Choice(list(TABLES), case_sensitive=False)
_client_option: Final = click.option(
    "--cert", required=True, type=FILE, help="The client's certificate."
)


def _parse_time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text.upper())
    except ValueError:
        time = None
    if time is None or not 1970 <= time.year < 9000:
        raise ValueError("write a time like 2030-01-31 or 2030-01-31T12:00:00Z")
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _window_options(command: _Command) -> _Command:
    time = Parsed("TIME", _parse_time)
    command = click.option("--until", "end", type=time, help="Its end, in UTC.")(command)
    return click.option("--from", "start", type=time, help="Its start; else now.")(command)


def _policy(config: Path) -> PolicySection:
    return load_connect_config(config).policy


def _say(text: str) -> None:
    click.echo(printable(text))


@click.command()
@config_option
def migrate(config: Path) -> None:
    """Create the registry's tables."""
    with open_registry(_policy(config), migrated=False) as registry:
        created = registry.migrate()
    _say("created the registry" if created else "the registry is up to date")


@click.group()
def signer() -> None:
    """The keys that may sign permissions."""


@signer.command()
@click.argument("name", type=_NAME)
@click.option("--public-key", type=FILE, help="Enrol this P-256 key.")
@click.option("--new-key", type=FILE, help="Make a key, and write it to this new file.")
@_window_options
@config_option
def add(
    name: str,
    public_key: Path | None,
    new_key: Path | None,
    start: datetime | None,
    end: datetime | None,
    config: Path,
) -> None:
    """Enrol a signer, for a year unless --until says otherwise."""
    if bool(public_key) == bool(new_key):
        raise click.UsageError("give one of --public-key and --new-key")
    made = keys.new_private_key()
    key = keys.read_public_key(public_key) if public_key else keys.public_key_der(made.public_key())
    with open_registry(_policy(config)) as registry:
        until = registry.add_signer(name, key, Validity(start, end))
        if new_key:
            create_files(secret={new_key: keys.private_key_pem(made)}, public={})
    _say(f"signer {name}, until {format_time(until)}")


@click.command()
@click.argument("name", metavar="SIGNER", type=_NAME)
@click.argument(
    "destinations", metavar="DESTINATION...", type=_DESTINATION, nargs=-1, required=True
)
@_window_options
@config_option
def delegate(
    name: str,
    destinations: tuple[Address, ...],
    start: datetime | None,
    end: datetime | None,
    config: Path,
) -> None:
    """Let SIGNER permit these destinations, for a year or until its own end."""
    with open_registry(_policy(config)) as registry:
        made = [registry.delegate(name, str(each), Validity(start, end)) for each in destinations]
    for destination, (id, until) in zip(destinations, made, strict=True):
        _say(f"delegation {id}: {name} for {destination}, until {format_time(until)}")


@click.command()
@click.argument(
    "destinations", metavar="DESTINATION...", type=_DESTINATION, nargs=-1, required=True
)
@_client_option
@click.option("--signer", "name", required=True, type=_NAME, help="Who signs.")
@click.option("--signer-key", required=True, type=FILE, help="The signer's private key.")
@_window_options
@config_option
def permit(
    destinations: tuple[Address, ...],
    cert: Path,
    name: str,
    signer_key: Path,
    start: datetime | None,
    end: datetime | None,
    config: Path,
) -> None:
    """Let a client reach these destinations, for 30 days or until the delegation's end."""
    policy, key, window = _policy(config), keys.read_private_key(signer_key), Validity(start, end)
    subject = keys.read_certificate_subject(cert, policy.client_ext_oid)
    with open_registry(policy) as registry:
        made = [registry.permit(name, key, subject, str(each), window) for each in destinations]
    for one in made:
        _say(f"permission {one.id}: {subject.identity} to {one.destination}, until {one.not_after}")


@click.command()
@click.argument("kind", type=_KIND)
@click.argument("id", type=_NAME)
@config_option
def revoke(kind: str, id: str, config: Path) -> None:
    """Revoke a signer, a delegation or a permission, by its ID."""
    with open_registry(_policy(config)) as registry:
        registry.revoke(kind, id)
    _say(f"revoked {kind} {id}")


@click.command("list")
@click.argument("kinds", type=_KIND, nargs=-1)
@config_option
def list_rows(kinds: tuple[str, ...], config: Path) -> None:
    """Show the registry's rows, with tabs between their values."""
    with open_registry(_policy(config)) as registry:
        for kind in kinds or TABLES:
            for row in registry.rows(kind):
                click.echo("\t".join(printable(str(value)) for value in (kind, *row)))


@click.command()
@click.argument("identity", type=_NAME)
@click.option(
    "--out", required=True, type=FILE, metavar="STEM", help="Write STEM.pem and STEM.key."
)
@click.option(
    "--oid",
    type=Parsed("OID", parse_oid),
    default=DEFAULT_OID,
    show_default=True,
    help="The proxy's policy.client_ext_oid.",
)
def cert(identity: str, out: Path, oid: str) -> None:
    """Make a client's key, and a certificate that carries IDENTITY."""
    made = new_client_certificate(oid, identity)
    certificate_file, key_file = Path(f"{out}.pem"), Path(f"{out}.key")
    create_files(secret={key_file: made.key_pem}, public={certificate_file: made.certificate_pem})
    _say(f"wrote {certificate_file} and {key_file}")


@click.command("explain")
@click.argument("destination", type=_DESTINATION)
@_client_option
@config_option
def explain_request(destination: Address, cert: Path, config: Path) -> None:
    """Say which permission allows a request, or which check it fails (exit status 1)."""
    policy = _policy(config)
    subject = keys.read_certificate_subject(cert, policy.client_ext_oid)
    with open_registry(policy) as registry:
        permission = explain(registry, subject, str(destination))
    _say(f"allowed by {permission.id}, signed by {permission.signer}, until {permission.not_after}")


COMMANDS: Final = (migrate, signer, delegate, permit, revoke, list_rows, cert, explain_request)
