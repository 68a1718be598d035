"""What `join` and `--join` share: choosing the profile, and joining at most once."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import click
import trio

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.invitation_token import InvitationToken, hash_secret
from tunnelplane.config.profiles import DEFAULT_PROFILE, load_profile, profile_names, profile_path
from tunnelplane.logs import printable


def redeemed_as(token: InvitationToken) -> str | None:
    """The profile that this token has made here."""
    for name in profile_names():
        with suppress(ConfigError):
            if load_profile(name).invitation == hash_secret(token.secret):
                return name
    return None


def join_once(
    token: InvitationToken, asked: str | None, cert: Path | None, cert_key: Path | None
) -> str:
    """The name of the token's profile, which is made unless it exists."""
    if name := redeemed_as(token):
        if asked not in (None, name):
            cause = f"this token has already made the profile {name!r}"
            raise ConfigError(cause, f"give --profile {name}")
        return name
    if (name := asked or DEFAULT_PROFILE) in profile_names():
        cause = f"the profile {name!r} holds another key, so the token was not used"
        remedy = "give --profile with a new name, or delete this file"
        raise ConfigError(cause, remedy, file=profile_path(name))
    if bool(cert) != bool(cert_key):
        raise ConfigError("a client certificate needs its key", "give both, or neither")
    from tunnelplane.client.joining import join  # most runs have joined before

    answer = trio.run(join, token, name, cert, cert_key)
    text = f"Joined as {answer.name} ({answer.identities})"
    with suppress(ValueError, OverflowError, OSError):
        if answer.expires_unix:
            text += f", until {datetime.fromtimestamp(answer.expires_unix, UTC):%Y-%m-%d %H:%M} UTC"
    click.echo(printable(f"{text}. The profile is {profile_path(name)}"), err=True)
    return name
