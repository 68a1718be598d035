"""`tunnelplane login`."""

from pathlib import Path
from typing import Any

import click
import msgspec
import trio

from tunnelplane.cli.options import Parsed, certificate_options, profile_option
from tunnelplane.config.addresses import Address, parse_gateway_addresses
from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.issuers import check_url
from tunnelplane.config.profiles import (
    DEFAULT_PROFILE,
    Profile,
    SignIn,
    load_profile,
    parse_ca,
    profile_names,
    profile_path,
    save_profile,
)
from tunnelplane.config.text import read_text
from tunnelplane.config.values import integer
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings, with_profile
from tunnelplane.core.sign_in import locked, save_tokens
from tunnelplane.logs import configure, printable


def _parse_words(text: str) -> str:
    if not (text and text.isascii() and text.isprintable()):
        raise BadValue("is empty, or is not plain ASCII", "type it again")
    return text


@click.command("login")
@profile_option
@click.option(
    "--gateway",
    type=Parsed("HOST:PORT", parse_gateway_addresses),
    help="The gateway, or several with commas between them.",
)
@click.option("--ca", type=Parsed("FILE", Path), help="The CA of its certificate.")
@click.option("--issuer", type=Parsed("URL", check_url), help="The OpenID Connect issuer.")
@click.option("--client-id", type=Parsed("ID", _parse_words), help="Our client's id there.")
@click.option("--scope", type=Parsed("SCOPES", _parse_words), help="More scopes, such as groups.")
@click.option("--port", type=Parsed("PORT", integer(0, 65535)), help="The redirect's port.")
@click.option("--no-browser", is_flag=True, help="Only print the address to open.")
@certificate_options
def command(
    profile: str | None,
    gateway: tuple[Address, ...] | None,
    ca: Path | None,
    no_browser: bool,
    cert: Path | None,
    cert_key: Path | None,
    **issuer_options: Any,
) -> None:
    """Sign in with a browser, and save a profile.

    The first time, give --gateway, --issuer and --client-id. The profile remembers them.
    """
    from tunnelplane.cli.login_browser import sign_in_by_browser

    name = profile or DEFAULT_PROFILE
    given = {key: value for key, value in issuer_options.items() if value is not None}
    wanted, sign_in = _profile(name, gateway, ca, given)
    settings = Settings(gateways=wanted.gateway, cert=cert, key=cert_key)
    settings.tls()
    tokens = sign_in_by_browser(sign_in, opens_browser=not no_browser)
    with locked(name):
        # The old tokens must never reach a new gateway, so they are replaced first.
        save_tokens(name, tokens)
        save_profile(name, wanted)
    click.echo(printable(f"Signed in. The profile is {profile_path(name)}"), err=True)
    if not tokens.refresh_token:
        click.echo("The issuer gave no refresh token: sign in again when this expires.", err=True)
    configure("error")
    identity = trio.run(_identity, with_profile(settings, name))
    click.echo(printable(f"The gateway knows you as {identity}"), err=True)


def _profile(
    name: str, gateway: tuple[Address, ...] | None, ca: Path | None, given: dict[str, Any]
) -> tuple[Profile, SignIn]:
    """The saved one, if there is one, with what the options change."""
    if name not in profile_names():
        if not (gateway and {"issuer", "client_id"} <= given.keys()):
            raise click.UsageError("the first login needs --gateway, --issuer and --client-id")
        old, sign_in = Profile(gateway=gateway), SignIn(**given)
    elif (old := load_profile(name)).sign_in:
        sign_in = msgspec.structs.replace(old.sign_in, **given)
    else:
        remedy = "give --profile with a new name, or delete this file"
        raise ConfigError(f"the profile {name!r} holds a key", remedy, file=profile_path(name))
    try:
        pem = parse_ca(read_text(ca)) if ca else old.ca
    except BadValue as error:
        raise ConfigError(error.cause, "give the file of the gateway's CA", file=ca) from None
    changes = {"gateway": gateway or old.gateway, "ca": pem, "sign_in": sign_in}
    return msgspec.structs.replace(old, **changes), sign_in


async def _identity(settings: Settings) -> str:
    async with open_connection(settings) as connection:
        await connection.first_session()
        return str(connection.identity)
