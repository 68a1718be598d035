"""The library's keyword options, which are named as the commands' flags are."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Final, TypedDict

from tunnelplane.config.addresses import parse_gateways_or_relay
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_secret
from tunnelplane.config.token_file import token_credentials
from tunnelplane.core.connection_settings import DEFAULT_KEEPALIVE_SECONDS, Settings, with_profile
from tunnelplane.core.context import DEFAULT_RESUME_GRACE_SECONDS
from tunnelplane.forwards.tunnels import Target
from tunnelplane.wire.topics import init_for_topic, parse_topic

DEFAULT_GATEWAY: Final = "127.0.0.1:50051"

_File = str | os.PathLike[str] | None
_DAY_SECONDS: Final = 24 * 3600


class ConnectOptions(TypedDict, total=False):
    profile: str | None
    api_key: str | None
    api_key_file: _File
    token_file: _File
    ca: _File
    cert: _File
    cert_key: _File
    insecure: bool
    identity: str | None
    resume_grace: float
    keepalive: float
    every_gateway: bool


class TunnelOptions(TypedDict, total=False):
    remote_hint: str
    backend: str
    grant: str
    subject: str
    sticky: str


class ForwardOptions(TunnelOptions, total=False):
    listen: str | int


class WebSocketOptions(TunnelOptions, total=False):
    path: str
    headers: Mapping[str, str] | Iterable[tuple[str, str]]
    subprotocols: Iterable[str]


def check_names(options: Iterable[str], known: frozenset[str]) -> None:
    for name in options:
        if name not in known:
            raise TypeError(f"{name!r} is not an option: use {', '.join(sorted(known))}")


def make_settings(gateway: str | Iterable[str], options: ConnectOptions) -> Settings:
    """Raises ValueError or TypeError."""
    check_names(options, ConnectOptions.__optional_keys__)
    key, key_file = options.get("api_key"), _file(options.get("api_key_file"))
    if key is not None and not isinstance(key, str):
        raise TypeError("api_key must be text; for a path, use api_key_file")
    if key and key_file:
        raise ValueError("api_key and api_key_file are both given: keep one of the two")
    inline = {"api_key": key.lstrip("\ufeff").strip()} if key else {}
    if not isinstance(options.get("insecure", False), bool):  # the text "false" would be true
        raise TypeError("insecure must be True or False")
    if options.get("insecure") and (options.get("ca") or options.get("cert")):
        raise ValueError("insecure turns TLS off: leave it out, or ca and cert")
    identity = parse_topic(name.strip()) if (name := options.get("identity")) else None
    init_for_topic(identity)
    if not isinstance(every_gateway := options.get("every_gateway", False), bool):
        raise TypeError("every_gateway must be True or False")
    if every_gateway and identity is None:
        raise ValueError("every_gateway needs a name: give identity='sv::NAME::INSTANCE'")
    grace = options.get("resume_grace", DEFAULT_RESUME_GRACE_SECONDS)
    gateways = list(gateway) if isinstance(gateway, Iterable) else [gateway]
    if not all(isinstance(each, str) for each in gateways):
        raise TypeError("gateway must be text such as 'HOST:PORT', or a list of those")
    settings = Settings(
        gateways=parse_gateways_or_relay(
            gateway if isinstance(gateway, str) else ",".join(gateways)
        ),
        credentials=lambda: {"api_key": read_secret(key_file)} if key_file else inline,
        key_is_in_file=bool(key_file),
        every_gateway=every_gateway,
        identity=identity,
        insecure=options.get("insecure", False),
        ca=_file(options.get("ca")),
        cert=_file(options.get("cert")),
        key=_file(options.get("cert_key")),
        resume_grace=_seconds("resume_grace", grace, 0),
        keepalive=_seconds("keepalive", options.get("keepalive", DEFAULT_KEEPALIVE_SECONDS), 0.1),
    )
    if token_file := _file(options.get("token_file")):
        if key or key_file or options.get("profile") is not None:
            raise ValueError("token_file takes the place of a key or a profile: keep one of them")
        settings = replace(settings, credentials=partial(token_credentials, token_file))
    if (profile := options.get("profile")) is None:
        return settings
    if gateway != DEFAULT_GATEWAY or key or key_file or settings.ca or settings.insecure:
        raise ValueError("a profile names the gateway, the key and the CA: give it, or those")
    try:
        return with_profile(settings, _text("profile", profile).strip())
    except ConfigError as error:
        raise ValueError(str(error)) from None


def make_target(target: str, options: TunnelOptions, known: frozenset[str]) -> Target:
    check_names(options, known)
    names = "remote_hint", "backend", "grant", "subject", "sticky"
    return Target(full_topic(target), *(_text(name, options.get(name, "")) for name in names))


def full_topic(target: str) -> str:
    """As on the command line, `pg` is short for `sv::pg`."""
    return target if "::" in _text("target", target) else f"sv::{target}"


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text, not {type(value).__name__}")
    return value


def _file(name: _File) -> Path | None:
    """Absolute, because it is read again for each connection, and programs change directory."""
    return Path(os.path.abspath(os.path.expanduser(name))) if name else None


def _seconds(name: str, value: float, least: float) -> float:
    if not isinstance(value, int | float) or not least <= value <= _DAY_SECONDS:
        raise ValueError(f"{name} is {value!r}: give seconds from {least:g} to {_DAY_SECONDS}")
    return value
