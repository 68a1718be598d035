"""Sending a request elsewhere than its caller asked. No I/O."""

from typing import NamedTuple

from tunnelplane.config.addresses import parse_dial_address, parse_host
from tunnelplane.middleware import mutations
from tunnelplane.middleware.api import Rewrite
from tunnelplane.middleware.errors import StageError
from tunnelplane.middleware.mutations import HeaderMutation
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.headers import frames_message
from tunnelplane.wire.http.messages import RequestHead
from tunnelplane.wire.http.paths import parse_target


class Destination(NamedTuple):
    """A Rewrite that has been checked. Empty parts stay as they are."""

    scheme: str
    authority: str
    # With no slash at its end, so the root is "". None keeps the backend's.
    base_path: str | None
    strip_prefix: str
    operations: list[HeaderMutation]

    def apply(self, head: RequestHead) -> RequestHead:
        """Raises ProxyError, if the target becomes too long."""
        path, prefix = head.target.path, self.strip_prefix
        if path == prefix or path.startswith(prefix + "/"):
            path = path.removeprefix(prefix) or "/"
        target = parse_target((self.base_path or "") + path + head.target.query)
        return RequestHead(head.method, target, mutations.apply(head.fields, self.operations))


def check_rewrite(rewrite: Rewrite) -> Destination:
    """Raises StageError."""
    operations = [HeaderMutation("remove", name.encode()) for name in rewrite.strip_headers]
    if rewrite.auth_header:
        name, value = rewrite.auth_header
        operations.append(HeaderMutation("set", name.encode(), value.encode()))
    size = sum(len(operation.name) + len(operation.value) for operation in operations)
    if len(operations) > mutations.MAX_OPERATIONS or size > mutations.MAX_OPERATION_BYTES:
        raise StageError("its rewrite changes too many headers")
    for operation in operations:
        mutations.check_field(operation.name, operation.value)
        if frames_message(operation.name):
            raise StageError("its rewrite changes a header that frames the request")
    try:
        base_path = _path(rewrite.path) if rewrite.path else None
        host, prefix = rewrite.host and _authority(rewrite.host), _path(rewrite.strip_path_prefix)
    except (ValueError, ProxyError):
        raise StageError("its rewrite has a malformed host or path") from None
    return Destination(rewrite.scheme, host, base_path, prefix, operations)


def _authority(text: str) -> str:
    if ":" in text.rpartition("]")[2]:
        return str(parse_dial_address(text))
    host = parse_host(text)
    return f"[{host}]" if ":" in host else host


def _path(text: str) -> str:
    if "?" in text or "#" in text:
        raise ValueError("not a path alone")
    return parse_target(text).path.rstrip("/")
