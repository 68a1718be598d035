"""Which backend an open reaches, and which address is dialled. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from msgspec.structs import replace

from tunnelplane.config.backend import Backend
from tunnelplane.wire import closes, globs
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import is_address, match_address
from tunnelplane.wire.limits import MAX_HINT_BYTES


class Choice(NamedTuple):
    """The backend that an open reaches."""

    # With the hint as its `url`, where the hint is what is dialled.
    backend: Backend
    # What scopes see: empty unless one of the backend's patterns matched it.
    hint: str

    def check_scopes(self, stamp: pb.Stamp) -> closes.Close | None:
        operation = f"{self.backend.kind} {self.hint}"
        for scope in stamp.scopes:
            if not globs.scope_admits(scope.patterns, self.backend.name, operation):
                return closes.outside_scope(f"{self.backend.name}::{operation}")
        return None


def choose_backend(
    backends: Sequence[Backend], kind: str, hint: str, name: str
) -> Choice | closes.Close:
    of_kind = [backend for backend in backends if backend.kind == kind]
    if not of_kind:
        return closes.no_such_kind(kind)
    if len(hint.encode()) > MAX_HINT_BYTES:
        return closes.denied(f"the hint is longer than {MAX_HINT_BYTES} bytes", "shorten it")
    candidates = [backend for backend in of_kind if name in ("", backend.name)]
    for backend in candidates if hint else ():
        for pattern in backend.allow_remote_hints:
            if admitted := _admit(backend, pattern, hint):
                return Choice(admitted, hint)
    for backend in candidates:
        if not backend.allow_remote_hints:
            return Choice(backend, "")
    if not hint and len(candidates) == 1:
        return Choice(candidates[0], "")
    asked = f"hint {hint!r}" if hint else "no hint"
    if name:
        asked += f", backend {name[:MAX_HINT_BYTES]!r}"
    return closes.denied(
        f"no {kind.upper()} backend permits this tunnel ({asked})",
        "give a hint that the service exposes, or add it to the backend's allow_remote_hints",
    )


def _admit(backend: Backend, pattern: str, hint: str) -> Backend | None:
    if not is_address(pattern):
        return backend if globs.matches(pattern, hint) else None
    if (address := match_address(pattern, hint)) is None:
        return None
    return _dialling(backend, address if address == hint else f"{address}{backend.address.port}")


def _dialling(backend: Backend, address: str) -> Backend | None:
    url = address if "://" in address else urlsplit(backend.url)._replace(netloc=address).geturl()
    try:
        dialled = replace(backend, url=url)
    except ValueError:
        return None
    return dialled if len(dialled.hosts) == 1 else None
