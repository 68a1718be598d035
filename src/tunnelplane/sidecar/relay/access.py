"""What a sandbox's tunnel or request asks to reach. No I/O."""

from contextlib import suppress
from typing import NamedTuple

from tunnelplane.core.session import Opening
from tunnelplane.middleware.redaction import redact_path
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.paths import Target, parse_target
from tunnelplane.wire.websocket_upgrade import Upgrade

_LOGGED_CHARACTERS = 256


class Access(NamedTuple):
    """The parts of an open or a request that the relay's rules and its log look at."""

    target: str
    backend: str = ""
    # None for a request.
    hint: str | None = None
    method: str = ""
    has_path: bool = False
    # None if it is malformed.
    path: Target | None = None

    @classmethod
    def of(cls, head: Opening) -> "Access":
        if isinstance(head, pb.ProxyHttpRequest):
            access = cls(head.target_topic, head.backend_name, None, head.method or "GET", True)
            with suppress(ProxyError):
                return access._replace(path=parse_target(head.path))
            return access
        is_websocket = head.protocol == pb.TunnelOpen.WEBSOCKET
        access = cls(head.target_topic, head.backend_name, head.remote_hint, "", is_websocket)
        if is_websocket:
            with suppress(ProxyError):
                return access._replace(path=Upgrade.from_open(head).target)
        return access

    def log_fields(self) -> dict[str, str]:
        """Without the query, which may hold a secret."""
        path = redact_path(self.path.path) if self.path else ""
        fields = self._asdict() | {"has_path": None, "path": path}
        return {name: value[:_LOGGED_CHARACTERS] for name, value in fields.items() if value}
