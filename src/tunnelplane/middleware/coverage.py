"""Finding the entries that will not do what the file's author meant. No I/O but the log."""

from collections.abc import Iterator
from typing import NamedTuple

from tunnelplane.config.backend import Backend
from tunnelplane.config.middleware import Endpoints, Entry
from tunnelplane.config.sidecar import SidecarConfig
from tunnelplane.logs import get_logger
from tunnelplane.wire.http.paths import path_matches

log = get_logger("middleware")


class Mismatch(NamedTuple):
    """What is probably wrong with one entry."""

    entry: str
    problem: str
    cause: str
    remedy: str


def warn_of_mismatches(config: SidecarConfig) -> list[Mismatch]:
    """They are no errors, since one list of entries may serve many sidecars."""
    found = [each for entry in config.network_middlewares for each in _mismatches(entry, config)]
    for name, problem, cause, remedy in found:
        log.warning(f"middleware {problem}", middleware=name, cause=cause, remedy=remedy)
    return found


def _mismatches(entry: Entry, config: SidecarConfig) -> Iterator[Mismatch]:
    endpoints = entry.endpoints
    backends = config.terminator.backends if config.terminator.enabled else ()
    covered = [backend for backend in backends if _covers(endpoints, backend)]
    names = [backend.name for backend in backends if backend.name.lower() in endpoints.include]
    # An initiator's clients may send any Host.
    if not covered and (names or endpoints.backends or not config.initiator.enabled):
        if names:
            cause = f"`include` takes hosts, and {names[0]} is a backend's name"
            remedy = f"write `backends: [{names[0]}]` in its place"
        else:
            listed = ", ".join(f"{each.name} at {_hosts(each)[0]}" for each in backends)
            cause = f"its endpoints match no request to any of: {listed}"
            remedy = "correct its endpoints, or remove it"
        yield Mismatch(entry.name, "covers no backend", cause, remedy)
    if entry.fails_closed and (tunnels := [each.name for each in covered if each.kind != "http"]):
        cause = f"it cannot inspect {', '.join(tunnels)}, and fails closed"
        remedy = "list only HTTP backends under its endpoints.backends, or make it fail_open"
        yield Mismatch(entry.name, "will refuse tunnels", cause, remedy)


def _hosts(backend: Backend) -> list[str]:
    return [address.host for address in backend.hosts] or ["localhost"]


def _covers(endpoints: Endpoints, backend: Backend) -> bool:
    if not any(endpoints.cover(host, backend.name) for host in _hosts(backend)):
        return False
    if backend.kind != "http":
        return True
    methods = backend.allow_methods
    return ("*" in methods or any(map(endpoints.cover_method, methods))) and any(
        _may_overlap(ours.lower(), allowed.lower())
        for ours in endpoints.paths or ("*",)
        for allowed in backend.allow_paths
    )


def _may_overlap(one: str, other: str) -> bool:
    if all(set(pattern.removesuffix("/*")) & set("*?[") for pattern in (one, other)):
        return True
    return path_matches(one, other) or path_matches(other, one)
