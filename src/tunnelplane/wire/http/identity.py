"""The headers that tell a backend who is calling: the gateway mints them, and no caller can."""

from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.headers import (
    Fields,
    check_fields,
    end_to_end,
    read_fields,
    write_field_list,
    write_field_map,
)
from tunnelplane.wire.http.paths import check_method, parse_target
from tunnelplane.wire.topics import Topic

_TENANT: Final = "X-Auth-Tenant-ID"
_CALLER_NAMES: Final = ("x-aether-actor-topic", "X-Aether-Caller-Topic")
_AUTH_NAMES: Final = tuple(
    f"X-Auth-{name}"
    for name in (
        *("Tenant-ID", "Authority-Mode", "Actor-Type", "Actor-ID", "Principal-Type", "User-ID"),
        *("Workspace-Access", "Grant-ID", "Subject-Type", "Subject-ID", "Audience-Type"),
        *("Audience-ID", "Max-Access-Level", "Root-Subject-Type", "Root-Subject-ID"),
        *("Workspace-Scope", "Scopes", "API-Key-ID"),
    )
)
_RESERVED: Final = frozenset(name.lower().encode() for name in (*_AUTH_NAMES, "X-Workspace-ID"))
# With all but the first, frameworks replace the method or path that scopes and lists have checked.
_DROPPED_IF_STRICT: Final = frozenset(
    b"authorization x-http-method-override x-http-method x-method-override x-original-method"
    b" x-original-url x-original-uri x-rewrite-url x-forwarded-uri x-forwarded-method".split()
)
# CGI, WSGI and PHP give `X_Auth.User-ID` the same variable as `X-Auth-User-ID`.
_FOLD: Final = bytes(
    ord(chr(code).lower() if code < 128 and chr(code).isalnum() else "-") for code in range(256)
)


def fold(name: bytes) -> bytes:
    """One spelling for all the names that a backend could take for the same."""
    return name.translate(_FOLD)


def is_identity_header(name: bytes) -> bool:
    """Whether a backend could take `name` for a header that only we may set."""
    folded = fold(name)
    return folded in _RESERVED or folded.startswith(b"x-aether-")


def _has_auth_prefix(name: bytes) -> bool:
    return fold(name).startswith(b"x-auth-")


def _own_fields(fields: Fields) -> Fields:
    return [field for field in end_to_end(fields) if not is_identity_header(field[0])]


def stamp_identity(
    request: pb.ProxyHttpRequest, caller: Topic, *, tenant: str, access_level: int
) -> None:
    """Make a caller's request fit for any terminator. Raises ProxyError.

    The gateway calls it once `authorization.resolved` is its own. Afterwards `header_list` holds
    the caller's fields, and `headers` the minted ones beside them.
    """
    request.method = check_method(request.method)
    request.path = str(parse_target(request.path))
    fields = _own_fields(read_fields(request))
    request.ClearField("header_list")
    request.ClearField("headers")
    write_field_list(request, fields)
    # A terminator without the extension trusts the whole prefix.
    write_field_map(request, [field for field in fields if not _has_auth_prefix(field[0])])
    headers = request.headers
    for name, value in _mint(request.authorization, caller, tenant, access_level).items():
        if value:
            headers[name] = value


def _mint(
    authority: pb.AuthorizationContext, caller: Topic, tenant: str, access_level: int
) -> dict[str, str]:
    topic = str(caller)
    actor_id = caller.segments[0] if caller.prefix == "us" else topic
    minted = dict.fromkeys(_CALLER_NAMES, topic) | {
        _TENANT: tenant or caller.workspace,
        "X-Auth-Authority-Mode": "direct",
        "X-Auth-Actor-Type": caller.principal_type,
        "X-Auth-Actor-ID": actor_id,
        "X-Auth-Principal-Type": caller.principal_type,
        "X-Auth-User-ID": actor_id,
        "X-Auth-Workspace-Access": str(access_level),
    }
    if not authority.HasField("resolved"):
        return minted
    grant, subject = authority.resolved, authority.subject
    workspaces = ("*" if name == "_subject_workspaces" else name for name in grant.workspace_scope)
    return minted | {
        "X-Auth-Authority-Mode": "on_behalf_of",
        "X-Auth-Principal-Type": subject.principal_type.lower(),
        "X-Auth-User-ID": subject.principal_id,
        "X-Auth-Workspace-Access": str(grant.max_access_level),
        "X-Auth-Grant-ID": authority.grant_id,
        "X-Auth-Subject-Type": subject.principal_type.lower(),
        "X-Auth-Subject-ID": subject.principal_id,
        "X-Auth-Audience-Type": grant.audience_type,
        "X-Auth-Audience-ID": grant.audience_id,
        "X-Auth-Max-Access-Level": str(grant.max_access_level),
        "X-Auth-Root-Subject-Type": grant.root_subject.principal_type,
        "X-Auth-Root-Subject-ID": grant.root_subject.principal_id,
        "X-Auth-Workspace-Scope": ",".join(workspaces),
    }


def backend_fields(request: pb.ProxyHttpRequest, header_mode: str, tenant: str) -> Fields:
    """What a backend gets for a request that a gateway has stamped. Raises ProxyError.

    `tenant`, if the terminator has one, replaces the gateway's.
    """
    headers = request.headers
    if request.header_list:
        fields = read_fields(request)
    else:
        # The minted ones do not count against the caller's limits.
        pairs = ((name.encode(), value.encode()) for name, value in headers.items())
        fields = check_fields(field for field in pairs if not is_identity_header(field[0]))
    fields = _own_fields(fields)
    if header_mode == "strict":
        fields = [
            (name, value)
            for name, value in fields
            if fold(name) not in _DROPPED_IF_STRICT and not _has_auth_prefix(name)
        ]
    names = _CALLER_NAMES if header_mode == "passthrough" else _CALLER_NAMES + _AUTH_NAMES
    minted = {name: headers[name] for name in names if name in headers}
    if tenant and header_mode != "passthrough":
        minted[_TENANT] = tenant
    if request.app_workspace:
        minted["X-Workspace-ID"] = request.app_workspace
    if request.authorization.HasField("resolved"):
        minted["X-Aether-Caller-Subject"] = request.authorization.subject.principal_id
    return fields + check_fields((name.encode(), value.encode()) for name, value in minted.items())
