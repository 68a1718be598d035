"""The `relay` section of a sidecar file."""

from pathlib import Path
from typing import Annotated, Literal

from tunnelplane.config.addresses import Address, parse_listen_address
from tunnelplane.config.errors import BadValue
from tunnelplane.config.middleware import parse_path_pattern
from tunnelplane.config.values import Pattern, Section, choose, integer

_SESSIONS = 8
_DEFAULT = ("SendMessage", "ProgressReport", "KVOperation")
_TUNNELS = (
    *_DEFAULT,
    *("ProxyHttpRequest", "ProxyHttpBodyChunk", "ProxyHttpResponse"),
    *("TunnelOpen", "TunnelData", "TunnelAck", "TunnelClose"),
)
PROFILES: dict[str, tuple[str, ...]] = {
    "sandbox-default": _DEFAULT,
    "sandbox-tunnels": _TUNNELS,
    "sidecar-own": (*_TUNNELS, "TaskQuery", "TaskOp"),
    "tool-stub-only": (),
}
_OPERATIONS = ("InitConnection", *PROFILES["sidecar-own"], "CheckpointOperation", "SwitchWorkspace")


def _parse_listen(text: str) -> Address | Path:
    scheme, separator, rest = text.partition("://")
    if not separator:
        return parse_listen_address(text)
    if scheme.lower() == "tcp":
        return parse_listen_address(rest)
    if scheme.lower() == "unix" and rest:
        return Path(rest)
    raise BadValue("is not an address", "write unix://PATH, tcp://HOST:PORT or HOST:PORT")


class TargetTopicClamp(Section, frozen=True, kw_only=True):
    mode: Literal["reject", "rewrite_first_match"] = "reject"
    allowed_targets: tuple[Pattern, ...] = ()


class Relay(Section, frozen=True, kw_only=True):
    enabled: bool = False
    listen: Annotated[Address | Path | None, _parse_listen] = None  # a Path is a Unix socket
    identity_override: Literal["enforce"] = "enforce"
    max_sessions: Annotated[int, lambda text: integer(0, 1024)(text) or _SESSIONS] = _SESSIONS
    mux: bool = True  # read for Aether's sake: there is always one connection
    # A profile is replaced by its operations on load.
    allowed_ops: tuple[Annotated[str, lambda text: choose(text, _OPERATIONS)], ...] = _DEFAULT
    target_topic_clamp: TargetTopicClamp = TargetTopicClamp()
    grant: str = ""
    subject: str = ""  # TYPE:ID
    # An empty list allows none.
    allowed_hints: tuple[Pattern, ...] = ("*",)
    allowed_paths: tuple[Annotated[str, parse_path_pattern], ...] = ("*",)

    def __post_init__(self) -> None:
        if bool(self.grant) != bool(self.subject):
            missing = "subject" if self.grant else "grant"
            raise BadValue("is missing", "give a grant and its subject, or neither", key=missing)
        if self.subject and not all(self.subject.partition(":")):
            raise BadValue("is not a subject", "write TYPE:ID, as in user:u42", key="subject")
