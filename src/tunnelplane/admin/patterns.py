"""The text that the API takes, as patterns for its OpenAPI document.

Whatever matches one is also valid in a file, so a client that keeps to the document is never
refused for its syntax. A file may hold a few things more, such as emoji in a name.
"""

import re
from typing import Annotated, Any, Final

from msgspec import Meta

from tunnelplane.config.admin import ORIGIN
from tunnelplane.wire.limits import MAX_SEGMENT_BYTES

# What each pattern means, for errors.
MEANINGS: Final[dict[str, str]] = {}


def _text(pattern: str, meaning: str, example: str, most: int = 512) -> Any:
    whole = rf"^(?:{pattern})\Z"
    MEANINGS[whole] = f"{meaning}, such as {example}"
    meta = Meta(pattern=whole, max_length=most, description=meaning, examples=[example])
    return Annotated[str, meta]


def for_json_schema(pattern: str) -> str:
    r"""Outside Python, `\w` is only ASCII and `$` is the very end."""
    return re.sub(r"\\Z$", "$", pattern).replace(r"\w", r"\p{L}\p{N}_")


_CLASS = r"\[\^?(?:[\w](?:-[\w])?)+\]"
_WILDCARD = rf"(?:[*?]|{_CLASS})"
_LITERAL = r"[\w!-)+->@-Z\]-~]"
_GLOB = rf"(?:[\w!-Z\]-~]|{_CLASS})*"
_SPACED_GLOB = rf"(?:[\w -Z\]-~]|{_CLASS})*"
_IN_SEGMENT = r"!-)+-9;-=@-Z\]-~"
# A letter may take four bytes, and the colon before it a fifth.
_SEGMENT = (
    rf"(?:[{_IN_SEGMENT}]{{1,{MAX_SEGMENT_BYTES}}}"
    rf"|[\w{_IN_SEGMENT}](?::?[\w{_IN_SEGMENT}]){{0,{MAX_SEGMENT_BYTES // 5 - 1}}})"
)
_TOPIC = (
    rf"(?:(?:ag|tu|ta|us|sv|br|orc|wfe|metrics)(?:::{_LITERAL}*)?)?{_WILDCARD}{_GLOB}"
    rf"|(?:ag|tu|ta)(?:::{_SEGMENT}){{3}}|(?:us|sv|br|orc)(?:::{_SEGMENT}){{2}}"
    rf"|(?:wfe|metrics)::{_SEGMENT}"
)
_NO_COLONS = rf"(?:[\w!-9;-Z\]-~]|{_CLASS})+"
# With the accents that some systems type apart from their letters, and typographic punctuation.
_PROSE = r"\w!-~\u0300-\u036f\u2010-\u2027"
_KIND = "(?:tcp|udp|ws)"

_BYTE = r"(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_GROUP = "[0-9a-fA-F]{1,4}"


def _groups(least: int, most: int) -> str:
    return f"(?:{_GROUP}(?::{_GROUP}){{{max(least - 1, 0)},{most - 1}}}){'' if least else '?'}"


_IPV6 = "|".join(
    (
        _groups(8, 8),
        f"::{_groups(0, 7)}",
        f"{_groups(7, 7)}::",
        *(f"{_groups(before, before)}::{_groups(0, 7 - before)}" for before in range(1, 7)),
    )
)

Name: Final = _text(
    rf"[\w](?:[ {_PROSE}]*[{_PROSE}])?", "a name that starts with a letter or digit", "reports", 128
)
Remark: Final = _text(f"[ {_PROSE}]*", "one line of letters, digits and punctuation", "a scanner")
Segment: Final = _text(_SEGMENT, "one part of a topic", "prod")
LiteralName: Final = _text(
    r"\w[\w.@-]{0,31}|[A-Za-z0-9_][A-Za-z0-9_.@-]{0,63}",
    "a short name of letters, digits and . @ - _",
    "analyst",
)
# Meanings are found by the pattern's text, so this is not spelt as InstancePattern is.
HintPattern: Final = _text(rf"(?:{_CLASS}|[\w!-Z\]-~])+", "a hint or a pattern for hints", "db-*")
Sha256: Final = _text("[0-9a-fA-F]{64}", "a key's SHA-256 in hexadecimal", "5f0c1d7a" * 8)
TopicPattern: Final = _text(_TOPIC, "an identity or a pattern for identities", "sv::pg::*")
RuleTarget: Final = _text(
    f"{_TOPIC}|capability/(?:resolve_authority|query_connections)",
    "an identity, a pattern for identities, or a capability",
    "sv::pg::*",
)
TunnelScope: Final = _text(
    rf"\*|{_NO_COLONS}::(?:{_KIND}|(?:{_KIND} |{_KIND}?{_WILDCARD}){_SPACED_GLOB})",
    "BACKEND::KIND HINT, where KIND is tcp, udp or ws",
    "*::tcp db-*",
)
PathScope: Final = _text(
    rf"\*|{_NO_COLONS}::(?:[A-Z]*{_WILDCARD}|[A-Z]+ (?:/|{_WILDCARD})){_SPACED_GLOB}",
    "BACKEND::METHOD PATH, with the method in capitals",
    "api::GET /v1/*",
)
ServicePattern: Final = _text(_NO_COLONS, "a service's name or a pattern, without sv::", "pg")
InstancePattern: Final = _text(
    rf"(?:[\w!-Z\]-~]|{_CLASS})+", "an instance's name or a pattern", "eu-*"
)
Network: Final = _text(
    rf"{_BYTE}(?:\.{_BYTE}){{3}}(?:/(?:3[0-2]|[12]?[0-9]))?"
    rf"|(?:{_IPV6})(?:/(?:12[0-8]|1[01][0-9]|[1-9]?[0-9]))?",
    "an IP address or a network",
    "10.0.0.0/8",
)
Origin: Final = _text(ORIGIN, "an origin in lower case", "https://ops.example.com")
Password: Final = _text(
    "|[!-~][ -~]{10,}[!-~]", "blank, or at least 12 ASCII characters", "correct horse battery"
)
