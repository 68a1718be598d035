"""The `issuers` of a gateway file: whose tokens it takes, and the identities that they earn."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Final, NamedTuple
from urllib.parse import urlsplit

from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.values import NOT_EMPTY, Section, Segment
from tunnelplane.wire.topics import check_segment

# Other rules cover these: those of `init`, and those of invitations.
RESERVED_WORKSPACES: Final = ("default", "invited")
ANY_INSTANCE: Final = "*"

# A stranger's token can have the same values for these, so they single out nobody.
_GENERAL_CLAIMS: Final = (
    *("iss", "aud", "azp", "exp", "iat", "nbf", "auth_time"),
    *("email_verified", "nonce", "acr", "amr", "typ", "ver"),
)
_SEGMENT: Final = re.compile(r"([^{}]*)(?:\{([^{}]+)\}([^{}]*))?")
_SEGMENT_COUNTS: Final = {"ag": 3, "sv": 2}
_IDENTITY_FORM: Final = (
    "write ag::WORKSPACE::NAME::* or sv::NAME::*, with at most one {claim} in each part"
)


class SegmentTemplate(NamedTuple):
    """One part of a rule's identity: fixed text, around a claim's value if `claim` is set."""

    before: str
    claim: str
    after: str


class IdentityTemplate(NamedTuple):
    """A rule's identity."""

    prefix: str
    segments: tuple[SegmentTemplate, ...]


def has_wildcard(text: str) -> bool:
    return any(character in text for character in "*?[]\\")


def claim_text(value: object) -> str | None:
    """A value as rules compare it. An id is the same whether it is written 65 or "65"."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, str | int) and value != "" else None


def is_loopback_url(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def check_url(text: str) -> str:
    """A URL whose answers nobody on the network can change."""
    try:
        url = urlsplit(text)
        is_whole = url.hostname and url.port != 0 and "@" not in url.netloc
    except ValueError:
        is_whole = False
    if not is_whole or not re.fullmatch(r"[!-~]{1,2000}", text):
        raise BadValue(f"{quoted(text)} is not a URL", "write https://HOST/PATH")
    if url.scheme != "https" and not (url.scheme == "http" and is_loopback_url(text)):
        raise BadValue(f"{quoted(text)} is not https", "only a loopback address may use http")
    return text


def _parse_identity(text: str) -> IdentityTemplate:
    prefix, *parts = text.split("::")
    matches = [match for part in parts if (match := _SEGMENT.fullmatch(part))]
    if not len(matches) == len(parts) == _SEGMENT_COUNTS.get(prefix):
        raise BadValue(f"{quoted(text)} is not a rule's identity", _IDENTITY_FORM)
    segments = tuple(SegmentTemplate(*match.groups("")) for match in matches)
    for before, claim, after in segments[:-1] if parts[-1] == ANY_INSTANCE else segments:
        if has_wildcard(before + after):
            raise BadValue("only its last part may be a wildcard, a lone *", _IDENTITY_FORM)
        check_segment(f"{before}x{after}" if claim else before)
    if prefix == "ag" and parts[0] in RESERVED_WORKSPACES:
        cause = f"is in the workspace {parts[0]!r}, which rules for other callers cover"
        raise BadValue(cause, "name another, such as ag::people::NAME::*")
    if prefix == "ag" and not segments[0].before:
        cause = "lets a claim choose any workspace"
        raise BadValue(cause, f"start the workspace with fixed text, such as team-{parts[0]}")
    return IdentityTemplate(prefix, segments)


class TokenRule(Section, frozen=True, kw_only=True):
    """The identity of tokens whose claims have these values."""

    claims: dict[str, object] = {}  # noqa: RUF012 (msgspec copies it)
    identity: Annotated[IdentityTemplate, _parse_identity]

    def __post_init__(self) -> None:
        if all(claim.removeprefix("/") in _GENERAL_CLAIMS for claim in self.claims):
            cause = "has no condition that singles out a holder, and an issuer may sign for anyone"
            remedy = "require a value that only yours have, such as `claims: {groups: dba}`"
            raise BadValue(cause, remedy, key="claims" if self.claims else None)
        self.conditions()

    def conditions(self) -> dict[str, frozenset[str]]:
        """The values of each claim, of which a token needs one."""
        return {claim: _allowed(claim, value) for claim, value in self.claims.items()}


def _allowed(claim: str, value: object) -> frozenset[str]:
    texts = [claim_text(each) for each in (value if isinstance(value, list) else [value])]
    if not texts or None in texts:
        remedy = "give text in quotes, or a list; name a nested claim as /OUTER/INNER"
        raise BadValue(f"{quoted(claim)} has no value to compare", remedy, key="claims")
    if any("*" in text for text in texts if text):
        cause = f"{quoted(claim)} has a *, but values are compared exactly"
        raise BadValue(cause, "list each value", key="claims")
    return frozenset(filter(None, texts))


class Issuer(Section, frozen=True, kw_only=True):
    name: Segment
    issuer: str
    audience: str
    # A JSON Web Key Set. Without it, the keys are discovered from `issuer`.
    keys_file: Annotated[Path | None, NOT_EMPTY] = None
    ca_file: Annotated[Path | None, NOT_EMPTY] = None
    # The claim by which logs name the holder.
    name_claim: str = "sub"
    rules: Annotated[tuple[TokenRule, ...], NOT_EMPTY]

    def __post_init__(self) -> None:
        if ":" in self.name:
            cause = "has a colon, which in logs ends the issuer's name and starts the holder's"
            raise BadValue(cause, "use a dash", key="name")
        if self.keys_file and self.ca_file:
            raise BadValue("has no use beside keys_file", "keep one of the two", key="ca_file")
        if not self.keys_file:
            try:
                check_url(self.issuer)
            except BadValue as error:
                remedy = f"{error.remedy}; or give keys_file"
                raise BadValue(error.cause, remedy, key="issuer") from None
