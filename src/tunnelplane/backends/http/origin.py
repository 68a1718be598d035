"""Where an HTTP backend is, and which requests may reach it."""

import re
from base64 import b64encode
from collections.abc import Sequence
from copy import copy
from string import punctuation
from typing import TYPE_CHECKING, Final
from urllib.parse import quote, unquote_to_bytes, urljoin, urlsplit

from msgspec.structs import replace

from tunnelplane.backends.http.pool import Pool
from tunnelplane.config.backend import Backend
from tunnelplane.core.context import Context
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import Fields, field_text, field_value
from tunnelplane.wire.http.identity import fold
from tunnelplane.wire.http.messages import RequestHead, ResponseHead
from tunnelplane.wire.http.paths import Target, parse_target
from tunnelplane.wire.http.writer import CHUNKED, encode_head

if TYPE_CHECKING:
    from tunnelplane.middleware.rewrites import Destination

# The other URLs of one backend, to which middleware has sent requests, that keep a pool.
MAX_REROUTED: Final = 64

_REPLACED = (b"host", b"content-length", b"expect")
_LOCATIONS = (b"location", b"content-location")
_ORIGIN = re.compile(rb"(?:(https?):)?//([^/?#]*)", re.IGNORECASE)
_BODY_METHODS = ("POST", "PUT", "PATCH")


class Origin:
    """One HTTP backend: what it allows, how its requests are written, and its pool."""

    def __init__(self, backend: Backend, context: Context) -> None:
        """Raises ConfigError if a credential cannot be read."""
        self.backend = backend
        self.pool = Pool(backend, context)
        self._context = context
        self._credentials = [credential.read() for credential in backend.credentials]
        self._rerouted: dict[str, Origin] = {}
        self._closed = False
        url = urlsplit("http://localhost" if backend.url.startswith("unix:") else backend.url)
        self.scheme = url.scheme
        self.address = ("localhost", 80) if backend.url.startswith("unix:") else backend.address
        host = url.netloc.rpartition("@")[2]
        self._host = host if host.isascii() else str(backend.address)
        self._prefix = quote(url.path, safe=punctuation).rstrip("/")
        self._query = url.query and "?" + quote(url.query, safe=punctuation)
        self._authorization = b""
        if url.username is not None:
            secret = unquote_to_bytes(f"{url.username}:{url.password or ''}")
            self._authorization = b"Basic " + b64encode(secret)

    def close(self) -> None:
        self._closed = True
        self.pool.close()
        for origin in self._rerouted.values():
            origin.close()

    def rerouted(self, route: "Destination") -> "Origin":
        """Where a middleware's rewrite leads. No secret of this backend's goes to another."""
        scheme, host = route.scheme or self.scheme, route.authority or self._host
        if (scheme, host) == (self.scheme, self._host):
            origin = self
        else:
            url = f"{scheme}://{host}{self._prefix}"
            if (known := self._rerouted.pop(url, None)) is None:
                known = Origin(replace(self.backend, url=url, credentials=()), self._context)
            origin = self._rerouted[url] = known
            if len(self._rerouted) > MAX_REROUTED:
                self._rerouted.pop(next(iter(self._rerouted))).close()
            if self._closed:
                origin.close()
        if route.base_path is not None:
            # The request's own path now starts with it.
            origin = copy(origin)
            origin._prefix = ""
        return origin

    def allows(self, method: str, target: Target) -> bool:
        methods = self.backend.allow_methods
        return (method in methods or "*" in methods) and target.within_paths(
            self.backend.allow_paths
        )

    def within(self, scopes: Sequence[pb.Scope], method: str, target: Target) -> bool:
        name = self.backend.name
        return all(target.within_scope(scope.patterns, name, method) for scope in scopes)

    def encode_request(self, head: RequestHead, length: int | None, hop_fields: Fields) -> bytes:
        """`length` is the body's, if that is known."""
        fields = [(b"Host", self._host.encode()), *hop_fields]
        fields += [field for field in head.fields if field[0].lower() not in _REPLACED]
        if self._credentials:
            ours = {fold(name) for name, _ in self._credentials}
            fields = [field for field in fields if fold(field[0]) not in ours] + self._credentials
        if self._authorization and field_value(fields, b"authorization") is None:
            fields.append((b"Authorization", self._authorization))
        if length is None:
            fields.append(CHUNKED)
        elif length or head.method in _BODY_METHODS:
            fields.append((b"Content-Length", b"%d" % length))
        path, query, _ = head.target
        if self._query:
            query = self._query + query.replace("?", "&", 1)
        return encode_head(f"{head.method} {self._prefix}{path}{query} HTTP/1.1".encode(), fields)

    def rewrite_locations(self, fields: Fields) -> None:
        """Replace each location on this backend by the path at which a caller reaches it."""
        for at, (name, value) in enumerate(fields):
            if name.lower() in _LOCATIONS:
                fields[at] = name, self._callers_path(value) or value

    def _callers_path(self, url: bytes) -> bytes | None:
        if origin := _ORIGIN.match(url):
            scheme = (origin[1] or self.scheme.encode()).lower()
            usual = b":443" if scheme == b"https" else b":80"
            ours = self.scheme.encode(), self._host.lower().encode().removesuffix(usual)
            if (scheme, origin[2].lower().removesuffix(usual)) != ours:
                return None
            url = b"/" + url[origin.end() :].removeprefix(b"/")
        prefix = self._prefix.encode()
        rest = url[len(prefix) :]
        if not (url.startswith(prefix or b"/") and rest[:1] in b"/?#"):
            return None
        path = b"/" + rest.removeprefix(b"/")
        # A browser would take two slashes of either kind for another host, and it ignores tabs.
        return b"/." + path if path.startswith((b"//", b"/\\", b"/\t")) else path

    def redirection(self, request: RequestHead, response: ResponseHead) -> RequestHead | None:
        """The request that a redirect asks for, if it stays on this backend."""
        location = field_value(response.fields, b"location")
        if response.status not in (301, 302, 303, 307, 308) or location is None:
            return None
        base = f"{self.scheme}://{self._host}{self._prefix}"
        try:
            url = urljoin(base + str(request.target), field_text(location))
            if not url.startswith(base + "/"):
                return None
            target = parse_target(url.removeprefix(base))
        except (ValueError, ProxyError):
            return None
        keeps_method = response.status > 303 or request.method == "HEAD"
        if keeps_method or (response.status < 303 and request.method != "POST"):
            return RequestHead(request.method, target, request.fields)
        fields = [field for field in request.fields if not field[0].lower().startswith(b"content-")]
        return RequestHead("GET", target, fields)


def choose_origin(
    origins: Sequence[Origin], name: str, scopes: Sequence[pb.Scope], method: str, target: Target
) -> Origin:
    """The first that allows the request, or the one with `name`. Raises ProxyError."""
    named = [origin for origin in origins if origin.backend.name == name] if name else origins
    for origin in named:
        if not origin.allows(method, target):
            continue
        if not origin.within(scopes, method, target):
            raise failure(
                Kind.ACL_DENIED,
                f"proxy_path_scope_denied: {origin.backend.name}::{method} {target.path[:200]}",
                "add it to proxy_path in the gateway's rule and in the grant, if there is one",
            )
        return origin
    if not origins:
        cause, remedy = "the service has no HTTP backend", "expose an http:// URL, or open a tunnel"
    elif not named:
        cause, remedy = f"no HTTP backend is named {name[:128]!r}", "correct the backend's name"
    else:
        cause = f"no backend permits {method} {target.path[:200]}"
        remedy = "add it to a backend's allow_methods and allow_paths, or use --allow-method '*'"
    raise failure(Kind.ACL_DENIED, cause, remedy)
