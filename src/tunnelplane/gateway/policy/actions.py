"""What a caller asks for, without the payload: small enough to keep for a tunnel's life."""

from typing import Literal

from msgspec import Struct

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Wanted
from tunnelplane.wire.closes import PROTOCOL_NAMES
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.paths import parse_target

Kind = Literal["tunnel", "request", "message"]

SCOPE_KEYS: dict[Kind, str] = {"tunnel": "tunnel_target", "request": "proxy_path"}


class Claim(Struct, frozen=True):
    """A caller's word that it acts for someone else."""

    mode: str
    grant_id: str
    subject_type: str
    subject_id: str


class Action(Struct, frozen=True):
    """An open, request or message, as the policy and the audit log see it."""

    kind: Kind
    id: str  # the caller's own
    target: str  # as the caller wrote it, so perhaps a bare `sv::NAME`
    verb: str = ""  # tcp, udp, ws, or an HTTP method
    name: str = ""  # the hint, or the path
    backend: str = ""
    app_workspace: str = ""
    claim: Claim | None = None
    resumes: bool = False
    wants_access_check: bool = False
    readings: tuple[str, ...] = ()  # of the path: a scope must admit them all
    echo: bool = False

    @classmethod
    def of_open(cls, message: pb.TunnelOpen) -> "Action":
        return cls(
            "tunnel",
            message.tunnel_id,
            message.target_topic,
            PROTOCOL_NAMES.get(message.protocol, "unknown"),
            message.remote_hint,
            message.backend_name,
            claim=_claim(message.authorization) if message.HasField("authorization") else None,
            resumes=message.HasField("resume"),
            echo=message.echo,
        )

    @classmethod
    def of_request(cls, message: pb.ProxyHttpRequest) -> "Action":
        try:
            path, _, readings = parse_target(message.path)
        except ProxyError:  # no scope admits it, and minting the headers refuses it
            path, readings = message.path.partition("?")[0], ()
        return cls(
            "request",
            message.request_id,
            message.target_topic,
            message.method.upper() or "GET",
            path,
            message.backend_name,
            message.app_workspace,
            _claim(message.authorization),
            wants_access_check=message.HasField("checked_access"),
            readings=readings,
        )

    @classmethod
    def of_message(cls, message: pb.SendMessage) -> "Action":
        return cls(
            "message",
            "",
            message.target_topic,
            app_workspace=message.app_workspace,
            claim=_claim(message.authorization),
            wants_access_check=message.HasField("checked_access"),
        )

    @property
    def protocol(self) -> str:
        return "http" if self.kind == "request" else self.verb

    @property
    def wanted(self) -> Wanted:
        if self.kind == "request":
            return Wanted("http", "", self.backend)
        return Wanted(self.verb, self.name, self.backend)

    @property
    def operations(self) -> tuple[str, ...]:
        """What a scope's patterns are matched with."""
        names = (self.name,) if self.kind == "tunnel" else self.readings
        return tuple(f"{self.verb} {name}" for name in names)

    @property
    def fallback_operations(self) -> tuple[str, ...]:
        """Scopes see an empty hint if the terminator picks a backend that lists none."""
        return (f"{self.verb} ",) if self.kind == "tunnel" else ()


def _claim(context: pb.AuthorizationContext) -> Claim | None:
    subject = context.subject
    mode = context.authority_mode.strip().lower()
    names = (context.grant_id, subject.principal_type.lower(), subject.principal_id)
    if mode in ("", "direct") and not any(names):
        return None
    return Claim("on_behalf_of" if mode == "obo" else mode, *names)
