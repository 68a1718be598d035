"""Masking the secrets in a body, and nothing else, in linear time. No I/O.

A wrong match here changes a prompt, so these patterns are narrower than those for logs.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Final

from tunnelplane.middleware.redaction import MASK, OPENAI_KEY, word_start

# JSON inside a JSON string, as a tool's arguments are. What is deeper is read as text.
MAX_JSON_DEPTH: Final = 3

_Spans = Iterator[tuple[int, int]]

_STRING: Final = r'"(?:[^"\\\x00-\x1f]++|\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})*+"'
# Tokens and not grammar, so that lines of JSON count too, and nesting costs no stack.
_JSON: Final = re.compile(
    rf'\ufeff?\s*+(?=[\[{{"])(?:{_STRING}|[\s\d{{}}\[\],:.eE+-]++|true|false|null|NaN|Infinity)*+'
)
_JSON_STRING: Final = re.compile(rf'({_STRING})(\s*+:\s*+(?="))?')

_KEYWORD: Final = "(?:api[_-]?key|access[_-]?token|secret|password)"
_SECRET_NAME: Final = re.compile(_KEYWORD + r"\Z", re.ASCII | re.IGNORECASE)
_ASSIGNED: Final = re.compile(
    rf"""
    (?=[asp]) {_KEYWORD} (\\?["'])? \s*+ [:=] \s*+
    (?:
        " ((?:[^"\\]|\\.)++) "
      | ' ((?:[^'\\]|\\.)++) '
        # As it looks inside a string of source code.
      | \\" ((?:\\\\\\"|[^"\\]|\\[^"])++) \\"
    )
    """,
    re.ASCII | re.IGNORECASE | re.DOTALL | re.VERBOSE,
)
_AFTER_A_STRING: Final = re.compile(r"[\s),;:}\]+%.]|\\n")
_CONTRACTION: Final = re.compile(r"(?<=[A-Za-z])'(?:s|t|d|m|re|ve|ll)(?= )")
_PLACEHOLDER: Final = re.compile(
    r"%(?:\(\w+\))?[sr]|\$?\{[\w.]*\}|\{\{ ?[\w.]+ ?\}\}|\$[A-Z_]+|\*+|\.\.\.|\[REDACTED\]"
)
_PRIVATE_KEY: Final = re.compile(
    r"""
    -----BEGIN[ A-Z0-9]{0,32}?\ PRIVATE\ KEY(?:\ BLOCK)?-----
    # Code that only names the first line has no key after it.
    (?>(?:(?!-----).){0,200}?[A-Za-z0-9+/]{40})
    (?:
        (?:[^-]++|-(?!----))*+ -----END\ [^-]{0,64}-----
        # A key that was cut short.
      | [A-Za-z0-9+/=]*+ (?:(?:\s|\\[nr])++[A-Za-z0-9+/=]{16,}+)*+
    )
    """,
    re.DOTALL | re.VERBOSE,
)
# The second choice takes what the first has scanned in vain.
_JWT: Final = re.compile(
    word_start("eyJ") + r"(?:[\w-]{5,}+\.[\w-]{5,}+\.[\w-]{5,}+|(?P<skip>[\w-]*+))", re.ASCII
)
_AWS_KEY: Final = re.compile(word_start("AKIA") + r"[A-Z0-9]{16}(?![A-Za-z0-9])")
# A long name in code has no digit.
_BEARER: Final = re.compile(
    r"(?=[bta])(?:bearer|token|api[_-]?key|authorization)[\s:=]++"
    r"(?=[a-z_.-]*+\d)(?P<secret>[\w.-]{40,}+)",
    re.ASCII | re.IGNORECASE,
)
_URL_PASSWORD: Final = re.compile(r"""://[^\s/:?#"'\\\[]*+:(?P<secret>[^\s/?#"'\\<>]+)@""")


def _matches(pattern: re.Pattern[str], text: str) -> _Spans:
    for found in pattern.finditer(text):
        if found.lastgroup != "skip":
            yield found.span(found.lastgroup or 0)


def _assigned(text: str) -> _Spans:
    """Quoted values. In `input("Password: ")` the quote starts no value: it ends a string."""
    position = counted = 0
    quotes: Counter[str] = Counter()
    while found := _ASSIGNED.search(text, position):
        start, end = found.span(found.lastindex or 0)
        if (line := text.rfind("\n", counted, start - 1)) >= 0:
            counted, quotes = line, Counter()
        for quote in "\"'":
            quotes[quote] += text.count(quote, counted, start - 1)
        quotes["'"] -= len(_CONTRACTION.findall(text, counted, start - 1))
        counted = start - 1
        # Each sign alone can mislead: prose has apostrophes, and a password any character.
        signs = (
            quotes[text[start - 1]] % 2
            + bool(_AFTER_A_STRING.match(text, start))
            + (text.find("\n", start, end) >= 0)
        )
        # A name and a value that are both in escaped quotes are JSON inside a string.
        if signs >= 2 and not (found[1] == '\\"' and found[4]):
            position = start
        else:
            position = found.end()
            yield start, end


# In the order in which they run.
_FINDERS: Final[dict[str, Callable[[str], _Spans]]] = {
    "pem": partial(_matches, _PRIVATE_KEY),
    "keyword": _assigned,
    "openai": partial(_matches, OPENAI_KEY),
    "jwt": partial(_matches, _JWT),
    "aws_key": partial(_matches, _AWS_KEY),
    "bearer": partial(_matches, _BEARER),
    "url_password": partial(_matches, _URL_PASSWORD),
}
OPTIONAL_KINDS: Final = ("pem", "jwt", "aws_key", "bearer", "url_password")
# No text shorter than `://:x@` holds a secret.
_SHORTEST: Final = 6


def mask_secrets(
    text: str, kinds: Collection[str], counts: Counter[str], depth: int = MAX_JSON_DEPTH
) -> str:
    """Adds what it masks to `counts`. JSON is masked string by string, and so stays valid."""
    if len(text) < _SHORTEST:
        return text
    if depth and _JSON.fullmatch(text):
        return _mask_json(text, kinds, counts, depth - 1)
    for kind, find in _FINDERS.items():
        pieces, position = [], 0
        for start, end in find(text) if kind in kinds else ():
            if not _PLACEHOLDER.fullmatch(text, start, end):
                pieces += [text[position:start], MASK]
                position = end
                counts[kind] += 1
        if pieces:
            text = "".join([*pieces, text[position:]])
    return text


def _mask_json(text: str, kinds: Collection[str], counts: Counter[str], depth: int) -> str:
    is_secret = False

    def mask(found: re.Match[str]) -> str:
        nonlocal is_secret
        literal, colon = found[1], found[2] or ""
        value = json.loads(literal) if "\\" in literal else literal[1:-1]
        if is_secret and value and not _PLACEHOLDER.fullmatch(value):
            counts["keyword"] += 1
            masked = MASK
        else:
            masked = mask_secrets(value, kinds, counts, depth)
        is_secret = bool(colon and "keyword" in kinds and _SECRET_NAME.search(value[-12:]))
        if masked == value:
            return found[0]
        # Half of a surrogate pair has no UTF-8, and so keeps its escape.
        written = json.dumps(masked, ensure_ascii=literal.isascii())
        return written.encode(errors="backslashreplace").decode() + colon

    return _JSON_STRING.sub(mask, text)
