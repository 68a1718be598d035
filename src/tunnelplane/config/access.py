"""The sections of a gateway file that say who may do what: keys, ACL rules and grants."""

import re
from typing import Annotated, Literal

import msgspec

from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.values import NOT_EMPTY, Expiry, Section, Segment, choose, integer
from tunnelplane.wire.closes import PROTOCOL_NAMES
from tunnelplane.wire.globs import check_pattern, check_scope_pattern
from tunnelplane.wire.topics import parse_topic

ACCESS_LEVELS = {"none": 0, "read": 10, "write": 20, "manage": 30, "admin": 40, "super": 50}
# What a rule's `to` may name in place of a topic.
RESOLVE_AUTHORITY = "capability/resolve_authority"
QUERY_CONNECTIONS = "capability/query_connections"
# How many revoked keys a gateway still knows by name.
MAX_REVOKED_KEYS = 10_000

_WILDCARD = re.compile(r"[*?[\\]")
_TOPIC_PREFIXES = ("ag", "tu", "ta", "us", "sv", "br", "orc", "wfe", "metrics")


def _parse_sha256(text: str) -> str:
    # The text is never quoted: the likeliest mistake is to paste the key itself.
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text):
        remedy = "give the key's hash, not the key; `tunnelplane key new` prints both"
        raise BadValue("is not 64 hexadecimal digits", remedy)
    return text.lower()


def _parse_topic_pattern(text: str) -> str:
    """Refuse the patterns that could never match, which would deny in silence."""
    literal, *wildcards = _WILDCARD.split(check_pattern(text))
    if not wildcards:
        if parse_topic(text, wildcard=True).is_wildcard:
            raise BadValue(f"{quoted(text)} names no instance", f"write {text}::* for any of them")
        return text
    can_start = any(
        f"{prefix}::".startswith(literal[: len(prefix) + 2]) for prefix in _TOPIC_PREFIXES
    )
    if not can_start or not text.isprintable() or " " in text:
        remedy = "write a pattern such as sv::pg::* or ag::prod::*; letter case matters"
        raise BadValue(f"{quoted(text)} can match no identity", remedy)
    return text


def _parse_rule_target(text: str) -> str:
    if text.lower().startswith("capability/"):
        return choose(text, (RESOLVE_AUTHORITY, QUERY_CONNECTIONS))
    return _parse_topic_pattern(text)


def _literal_start(scope_pattern: str) -> str:
    """What every operation that the pattern matches must start with."""
    return _WILDCARD.split(check_scope_pattern(scope_pattern).partition("::")[2])[0]


def _parse_tunnel_pattern(text: str) -> str:
    backend, _, rest = text.partition("::")
    if rest in PROTOCOL_NAMES.values():  # the space before an empty hint does not survive in YAML
        return f"{check_pattern(backend)}::{rest} "
    start = _literal_start(text)
    if not any(f"{name} ".startswith(start[: len(name) + 1]) for name in PROTOCOL_NAMES.values()):
        remedy = "write BACKEND::KIND HINT, where KIND is tcp, udp or ws: '*::tcp db-*'"
        raise BadValue(f"{quoted(text)} can match no tunnel", remedy)
    return text


def _parse_path_pattern(text: str) -> str:
    if not re.fullmatch(r"[A-Z0-9_-]*( (/.*)?)?", _literal_start(text)):
        remedy = "write BACKEND::METHOD PATH, with the method in capitals: 'api::GET /v1/*'"
        raise BadValue(f"{quoted(text)} can match no request", remedy)
    return text


def _parse_access_level(text: str) -> int:
    return ACCESS_LEVELS[choose(text, ACCESS_LEVELS)] if text.isalpha() else integer(0, 50)(text)


_TopicPattern = Annotated[str, _parse_topic_pattern]
_AccessLevel = Annotated[int, _parse_access_level, NOT_EMPTY]
_TunnelScope = Annotated[tuple[Annotated[str, _parse_tunnel_pattern], ...], NOT_EMPTY]
_PathScope = Annotated[tuple[Annotated[str, _parse_path_pattern], ...], NOT_EMPTY]


class Key(Section, frozen=True, kw_only=True):
    name: str
    sha256: Annotated[str, _parse_sha256]
    identities: Annotated[tuple[_TopicPattern, ...], NOT_EMPTY]
    workspace: Segment = ""
    expires_at: Expiry = None  # None: never


class AclRule(Section, frozen=True, kw_only=True):
    """An empty scope is one that the rule omits: a file cannot hold an empty list there."""

    from_: _TopicPattern = msgspec.field(name="from")
    to: Annotated[str, _parse_rule_target]
    tunnel_target: _TunnelScope = ()
    proxy_path: _PathScope = ()
    access: _AccessLevel = ACCESS_LEVELS["write"]
    expires_at: Expiry = None  # None: never


class Subject(Section, frozen=True, kw_only=True):
    type: Literal["user", "agent", "task", "service", "bridge", "orchestrator"]
    id: str


class Audience(Section, frozen=True, kw_only=True):
    type: Literal["session", "task", "agent", "service"]
    id: str


class ResourceScope(Section, frozen=True, kw_only=True):
    tunnel_target: _TunnelScope = ()
    proxy_path: _PathScope = ()


class Grant(Section, frozen=True, kw_only=True):
    id: str
    delegate: _TopicPattern
    subject: Subject
    expires_at: Expiry = None  # None: never
    audience: Annotated[Audience | None, NOT_EMPTY] = None
    parent: Annotated[str, NOT_EMPTY] = ""
    max_access_level: _AccessLevel = ACCESS_LEVELS["write"]
    workspace_scope: Annotated[tuple[str, ...], NOT_EMPTY] = ()
    resource_scope: Annotated[ResourceScope, NOT_EMPTY] = ResourceScope()
