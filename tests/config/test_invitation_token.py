"""Reading an invitation's token as people paste it."""

import textwrap

import pytest

from tunnelplane.config.addresses import Address
from tunnelplane.config.invitation_token import InvitationToken, parse_token
from tunnelplane.config.keys import hide_keys

TOKEN = InvitationToken((Address("gw.example.com", 443), Address("::1", 1)), b"s" * 20, b"p" * 32)
TEXT = TOKEN.encode()


@pytest.mark.parametrize(
    "pasted",
    [
        TEXT,
        f'  "{TEXT}"\r\n',
        f"\u201c{TEXT}\u201d.",
        f"\ufeff`{TEXT.upper()}`",
        "\r\n> ".join(textwrap.wrap(TEXT, 40)),
        " \\\n\u00a0\u200b".join(textwrap.wrap(TEXT, 3)),
    ],
)
def test_what_a_paste_adds_does_no_harm(pasted):
    assert parse_token(pasted) == TOKEN


def test_every_shortened_token_is_called_cut_short():
    for length in range(len("tpi_"), len(TEXT)):
        with pytest.raises(ValueError, match="cut short"):
            parse_token(TEXT[:length])


def test_every_wrong_or_extra_character_is_called_mistyped():
    for at in range(len("tpi_"), len(TEXT)):
        for wrong in {"a", "7", "0", "é", TEXT[at] * 2} - {TEXT[at]}:
            with pytest.raises(ValueError, match="mistyped"):
                parse_token(TEXT[:at] + wrong + TEXT[at + 1 :])


def test_a_token_never_shows_in_a_message():
    assert hide_keys(f"no file {TEXT}") == "no file <a key>"
    assert "sss" not in repr(TOKEN)
