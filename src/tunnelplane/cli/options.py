"""The options that the commands of an end share, and the connection that they describe."""

import math
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, TypeVar

import click
from click.core import ParameterSource

from tunnelplane.cli.joining import join_once
from tunnelplane.config.addresses import Address, parse_gateways_or_relay, parse_listen_address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.invitation_token import InvitationToken, parse_token
from tunnelplane.config.keys import hide_keys
from tunnelplane.config.profiles import DEFAULT_PROFILE, check_profile_name, profile_names
from tunnelplane.config.text import read_secret
from tunnelplane.config.token_file import token_credentials
from tunnelplane.config.values import parse_log_level
from tunnelplane.core.connection import Connection
from tunnelplane.core.connection_settings import DEFAULT_KEEPALIVE_SECONDS, Settings, with_profile
from tunnelplane.core.context import DEFAULT_RESUME_GRACE_SECONDS
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.topics import Topic, init_for_topic, parse_topic

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem
    from prometheus_client.registry import Collector

_Command = TypeVar("_Command", bound=Callable[..., None])

_KEY_VARIABLE: Final = "TUNNELPLANE_API_KEY"
_DAY_SECONDS: Final = 24 * 3600


class Parsed(click.ParamType[Any]):
    """A value read by a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value.strip()) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(hide_keys(str(error)), param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list["CompletionItem"]:
        from click.shell_completion import CompletionItem

        return [CompletionItem(incomplete, type="file")] if self.name == "FILE" else []


def seconds_between(least: float, most: int = _DAY_SECONDS) -> Parsed:
    def parse(text: str) -> float:
        try:
            seconds = float(text)
        except ValueError:
            seconds = math.nan
        if not least <= seconds <= most:
            raise ValueError(f"give a number of seconds from {least:g} to {most}")
        return seconds

    return Parsed("SECONDS", parse)


def parse_target(text: str) -> str:
    return str(parse_topic(text if "::" in text else f"sv::{text}", wildcard=True))


def _parse_identity(text: str) -> Topic:
    topic = parse_topic(text)
    init_for_topic(topic)
    return topic


def _option(name: str, text: str, **settings: Any) -> Callable[[_Command], _Command]:
    variable = "TUNNELPLANE_" + name.upper().replace("-", "_")
    return click.option(
        f"--{name}", help=text, envvar=variable, show_envvar=True, show_default=True, **settings
    )


def profile_option(command: _Command) -> _Command:
    return _option(
        "profile",
        "The saved gateway, CA and key to use. [default: default]",
        type=Parsed("NAME", check_profile_name),
        shell_complete=lambda _, __, start: [n for n in profile_names() if n.startswith(start)],
    )(command)


def certificate_options(command: _Command) -> _Command:
    file = Parsed("FILE", Path)
    command = _option("cert-key", "The private key of that certificate.", type=file)(command)
    return _option("cert", "A client certificate, for a gateway with mTLS.", type=file)(command)


def link_options(command: _Command) -> _Command:
    """Add the options whose values make a LinkOptions."""
    file = Parsed("FILE", Path)
    options: list[Callable[[_Command], _Command]] = [
        _option(
            "join",
            "Join by this invitation, unless that was done here before, and use its profile.",
            type=Parsed("TOKEN", parse_token),
        ),
        profile_option,
        _option(
            "gateway",
            "The gateway, or several with commas between them, tried in turn. Each may be a"
            " wss:// URL. In a sandbox, a relay's unix:///PATH.",
            type=Parsed("HOST:PORT", parse_gateways_or_relay),
            default="127.0.0.1:50051",
        ),
        _option("api-key-file", f"A file with the API key; else ${_KEY_VARIABLE}.", type=file),
        _option("token-file", "A file that holds an issuer's token, in place of a key.", type=file),
        _option(
            "ca", "The CA that signed the gateway's certificate; else the system's.", type=file
        ),
        certificate_options,
        _option("insecure", "Connect without TLS, as `gateway --dev` needs.", is_flag=True),
        _option("identity", "Connect under this topic.", type=Parsed("TOPIC", _parse_identity)),
        _option(
            "resume-grace",
            "How long tunnels wait out a lost link. 0 turns resume off.",
            type=seconds_between(0),
            default=DEFAULT_RESUME_GRACE_SECONDS,
        ),
        _option(
            "keepalive",
            "Ping after this much silence, and wait as long again for the answer.",
            type=seconds_between(0.1),
            default=DEFAULT_KEEPALIVE_SECONDS,
        ),
        _option(
            "admin",
            "Serve /metrics, /healthz and /readyz here.",
            type=Parsed("HOST:PORT", parse_listen_address),
        ),
        _option("log-level", "debug, info, warn or error.", type=Parsed("LEVEL", parse_log_level)),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _key_in_variable() -> str:
    key = os.environ.get(_KEY_VARIABLE, "").lstrip("\ufeff").strip()
    if not key.isprintable():
        raise ConfigError(
            "is not one line of text", "it must hold the key alone", file=f"${_KEY_VARIABLE}"
        )
    return key


@dataclass(frozen=True, slots=True)
class LinkOptions:
    """The values of the options that say how to reach a gateway."""

    join: InvitationToken | None
    profile: str | None
    gateway: tuple[Address, ...]
    api_key_file: Path | None
    token_file: Path | None
    ca: Path | None
    cert: Path | None
    cert_key: Path | None
    insecure: bool
    identity: Topic | None
    resume_grace: float
    keepalive: float
    admin: Address | None
    log_level: str | None

    def profile_name(self) -> str | None:
        """The profile that applies, if one does. With a token, it is made if need be."""
        source = click.get_current_context().get_parameter_source
        named = {
            "gateway": source("gateway") is not ParameterSource.DEFAULT,
            "api_key_file": self.api_key_file,
            "token_file": self.token_file,
            "api_key": _key_in_variable(),
            "ca": self.ca,
            "insecure": self.insecure,
        }
        if own := next((name for name, value in named.items() if value), None):
            if not self.join and source("profile") is not ParameterSource.COMMANDLINE:
                return None
            in_variable = own == "api_key" or source(own) is ParameterSource.ENVIRONMENT
            other = f"TUNNELPLANE_{own.upper()}" if in_variable else "--" + own.replace("_", "-")
            ours = "--join" if self.join else "--profile"
            raise click.UsageError(
                f"{ours} names the gateway, the key and the CA: leave it out, or {other}"
            )
        if self.join:
            return join_once(self.join, self.profile, self.cert, self.cert_key)
        return self.profile or (DEFAULT_PROFILE if DEFAULT_PROFILE in profile_names() else None)

    def settings(self) -> Settings:
        if self.insecure and (self.ca or self.cert):
            raise click.UsageError("--insecure turns TLS off: leave it out, or --ca and --cert")
        key_file = self.api_key_file
        inline = {"api_key": key} if (key := _key_in_variable()) else {}
        settings = Settings(
            gateways=self.gateway,
            credentials=lambda: {"api_key": read_secret(key_file)} if key_file else inline,
            key_is_in_file=bool(key_file),
            identity=self.identity,
            insecure=self.insecure,
            ca=self.ca,
            cert=self.cert,
            key=self.cert_key,
            resume_grace=self.resume_grace,
            keepalive=self.keepalive,
        )
        if self.token_file:
            if key_file:
                raise click.UsageError("give --token-file or --api-key-file, and not both")
            settings = replace(settings, credentials=partial(token_credentials, self.token_file))
        return with_profile(settings, name) if (name := self.profile_name()) else settings


@asynccontextmanager
async def open_admin(
    connection: Connection, address: Address | None, *more: "Collector"
) -> AsyncIterator[None]:
    """Serve an end's metrics and readiness during the block, if there is an address."""
    async with open_background() as nursery:
        if address:
            from tunnelplane.admin import serve_admin
            from tunnelplane.core.metrics import EndCollector

            collectors = [EndCollector(connection), *more]
            await nursery.start(serve_admin, address, collectors, connection.readiness)
        yield
