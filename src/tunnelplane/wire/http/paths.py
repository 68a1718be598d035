"""A request's method and target, and the lists and scopes that admit them."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Final, NamedTuple
from urllib.parse import quote, unquote

from tunnelplane.wire.globs import matches, scope_admits
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.limits import KIB

# Twice what nginx and Apache take by default.
MAX_TARGET_BYTES: Final = 16 * KIB

_METHOD: Final = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,31}")
# A path of these alone has one reading.
_PLAIN_PATH: Final = re.compile(r"(?:/[\w~!$&'()*+,=:@-][\w.~!$&'()*+,=:@-]*)*/?", re.ASCII)
_CONTROL: Final = re.compile(r"[\x00-\x1f\x7f]")
_NEEDS_ESCAPE: Final = re.compile(r"[^\x21-\x7e]+")
_PRINTABLE: Final = bytes(range(0x21, 0x7F))
_ANY_DOTS: Final = re.compile(r"/(?:\.|%2e){1,2}(?:/|$)", re.IGNORECASE)
_ESCAPED_SLASH: Final = re.compile("%2f", re.IGNORECASE)
_SEPARATORS: Final = re.compile(r"[/\\]+")
# Servlet containers drop `;parameters` before they resolve dots.
_DOT_SEGMENT: Final = re.compile(r"[/\\]\.\.?(?:[/\\;\x00]|$)")


class Target(NamedTuple):
    # Without dot segments, and otherwise as the caller wrote it.
    path: str
    # With its `?`, or empty.
    query: str
    # Servers differ on `%2F`, `\` and `//`. A list must admit the path however it is read.
    readings: tuple[str, ...]

    def __str__(self) -> str:
        return self.path + self.query

    def within_paths(self, patterns: Sequence[str]) -> bool:
        """Whether a backend's `allow_paths` admits it."""
        return all(
            any(path_matches(pattern, path) for pattern in patterns) for path in self.readings
        )

    def within_scope(self, patterns: Iterable[str], backend: str | None, method: str) -> bool:
        """Whether a `proxy_path` scope admits it. See `scope_admits` for `backend`."""
        patterns = tuple(patterns)
        return all(scope_admits(patterns, backend, f"{method} {path}") for path in self.readings)


def check_method(method: str) -> str:
    """The method in upper case. As in Go, an empty one is GET."""
    if method and not _METHOD.fullmatch(method):
        raise _malformed(f"{method[:40]!r} is not an HTTP method", "use one such as GET or POST")
    method = method.upper() or "GET"
    if method == "CONNECT":
        raise _malformed("CONNECT cannot be sent as a request", "open a TCP tunnel instead")
    return method


@lru_cache(maxsize=1)  # A gateway reads each path twice, for the policy and for the stamp.
def parse_target(text: str) -> Target:
    """Read a path with its query. Raises ProxyError."""
    path, mark, query = _escape(text.partition("#")[0]).partition("?")
    path = path or "/"
    if not path.startswith("/"):
        raise _malformed("the path does not start with '/'", "give a path such as /v1/users")
    if _PLAIN_PATH.fullmatch(path):
        return Target(path, mark + query, (path,))
    if _ANY_DOTS.search(path):
        path = _resolve_dots(path)
    # URL parsers read a leading `//` or `/\` as the start of a host.
    path = "/" + path.replace("\\", "%5C").lstrip("/")
    decoded = unquote(path)
    if _DOT_SEGMENT.search(decoded) or _DOT_SEGMENT.search(unquote(decoded)):
        raise _malformed(
            "the path hides a '.' or '..' segment, which servers read in different ways",
            "resolve the segment before sending the request",
        )
    kept_slashes, count = _ESCAPED_SLASH.subn("%252F", path)
    literal = unquote(kept_slashes) if count else decoded
    merged = _SEPARATORS.sub("/", decoded)
    return Target(path, mark + query, tuple(dict.fromkeys((literal, merged))))


def _escape(text: str) -> str:
    if len(text) <= MAX_TARGET_BYTES and _NEEDS_ESCAPE.search(text):
        if _CONTROL.search(text):
            raise _malformed("the path or query holds a control character", "percent-encode it")
        text = quote(text, _PRINTABLE, errors="replace")
    if len(text) > MAX_TARGET_BYTES:
        raise failure(
            Kind.PAYLOAD_TOO_LARGE,
            f"the path and query are longer than {MAX_TARGET_BYTES} bytes",
            "move the data to the body",
        )
    return text


def _resolve_dots(path: str) -> str:
    kept: list[str] = []
    dots = ""
    for segment in path.split("/")[1:]:
        dots = segment.lower().replace("%2e", ".")
        if dots == "..":
            del kept[-1:]
        elif dots != ".":
            kept.append(segment)
    if dots in (".", ".."):
        kept.append("")
    return "/".join(kept)


def path_matches(pattern: str, path: str) -> bool:
    if pattern in ("*", "/*"):
        return True
    if pattern.endswith("/*"):
        # The directory itself, and any depth below it.
        pattern = pattern[:-2]
        depth = pattern.count("/") + 1
        path = "/".join(path.split("/", depth)[:depth])
    return matches(pattern, path)


def _malformed(cause: str, remedy: str) -> ProxyError:
    return failure(Kind.DECODE_FAILED, cause, remedy)
