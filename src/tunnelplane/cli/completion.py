"""Completing services and hints in a shell, from what the gateway lists for this caller."""

import logging
from contextlib import suppress
from dataclasses import fields
from typing import Any, Final

import click
import trio

from tunnelplane.cli.options import LinkOptions
from tunnelplane.client.listing import ServiceEntry, list_entries
from tunnelplane.config.errors import ConfigError
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings
from tunnelplane.wire.errors import TunnelplaneError

_SECONDS: Final = 2
# A shell inserts a completion unquoted, and these names come from other machines.
_PUNCTUATION: Final = str.maketrans("", "", "._-/@+")


def complete_service(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    prefix = "sv::" if start.startswith("sv:") else ""
    return _matching(prefix, [_short(entry) for entry in _entries(context)], start)


def complete_hint(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    # Click leaves the arguments unread while an option lacks its value.
    words = [context.params.get("topic") or "", *context.args]
    named = {word.removeprefix("sv::").partition("::")[0] for word in words}
    entries = _entries(context)
    own = [entry for entry in entries if _short(entry) in named]
    return _matching("", [entry.hint for entry in own or entries], start)


def complete_remote(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    names = [f"{_short(entry)}/{entry.hint}".removesuffix("/") for entry in _entries(context)]
    return _matching(start[: start.find("=") + 1], names, start)


def _short(entry: ServiceEntry) -> str:
    return entry.service.removeprefix("sv::")


def _matching(prefix: str, names: list[str], start: str) -> list[str]:
    plain = {prefix + name for name in names if name.translate(_PUNCTUATION).isalnum()}
    return sorted(name for name in plain if name.startswith(start))


def _entries(context: click.Context) -> list[ServiceEntry]:
    """Nothing, in silence, if the gateway cannot say. A token on the line is never spent."""
    values: dict[str, Any] = {one.name: context.params.get(one.name) for one in fields(LinkOptions)}
    if None in (values["gateway"], values["resume_grace"], values["keepalive"]):
        return []
    logging.disable()
    values["join"] = None
    with suppress(ConfigError, TunnelplaneError, click.UsageError), context.scope(cleanup=False):
        return trio.run(_ask, LinkOptions(**values).settings())
    return []


async def _ask(settings: Settings) -> list[ServiceEntry]:
    with trio.move_on_after(_SECONDS):
        async with open_connection(settings) as connection:
            await connection.first_session()
            return await list_entries(connection)
    return []
