"""`tunnelplane join`."""

import sys
from pathlib import Path

import click

from tunnelplane.cli.joining import join_once, redeemed_as
from tunnelplane.cli.options import certificate_options, profile_option
from tunnelplane.config.invitation_token import parse_token
from tunnelplane.config.text import MAX_SECRET_BYTES


@click.command("join")
@click.argument("words", metavar="TOKEN", nargs=-1, required=True)
@profile_option
@certificate_options
def command(
    words: tuple[str, ...], profile: str | None, cert: Path | None, cert_key: Path | None
) -> None:
    """Trade an invitation's token for a key, and save it in a profile.

    With - for TOKEN, it is read from standard input.
    """
    if words == ("-",):
        words = (sys.stdin.buffer.read(MAX_SECRET_BYTES).decode(errors="ignore"),)
    try:
        token = parse_token("".join(words))
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="TOKEN") from None
    joined_before = redeemed_as(token)
    name = join_once(token, profile, cert, cert_key)
    if joined_before:
        click.echo(f"This token has already made the profile {name!r}.", err=True)
