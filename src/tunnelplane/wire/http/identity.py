"""The headers that tell a backend who is calling: the gateway mints them, and no caller can."""

import functools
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

# A caller's minted headers are the same in each of its requests, so they are made once.
_CACHED_CALLERS: Final = 256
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
    if request.authorization.HasField("resolved"):
        minted = _mint_direct(caller, tenant, access_level) | _mint_granted(request.authorization)
        request.MergeFromString(_encode(minted))
    else:
        request.MergeFromString(_encode_direct(caller, tenant, access_level))


def _encode(minted: dict[str, str]) -> bytes:
    headers = {name: value for name, value in minted.items() if value}
    return pb.ProxyHttpRequest(headers=headers).SerializeToString()


@functools.lru_cache(maxsize=_CACHED_CALLERS)
def _encode_direct(caller: Topic, tenant: str, access_level: int) -> bytes:
    return _encode(_mint_direct(caller, tenant, access_level))


def _mint_direct(caller: Topic, tenant: str, access_level: int) -> dict[str, str]:
    topic = str(caller)
    actor_id = caller.segments[0] if caller.prefix == "us" else topic
    return dict.fromkeys(_CALLER_NAMES, topic) | {
        _TENANT: tenant or caller.workspace,
        "X-Auth-Authority-Mode": "direct",
        "X-Auth-Actor-Type": caller.principal_type,
        "X-Auth-Actor-ID": actor_id,
        "X-Auth-Principal-Type": caller.principal_type,
        "X-Auth-User-ID": actor_id,
        "X-Auth-Workspace-Access": str(access_level),
    }


def _mint_granted(authority: pb.AuthorizationContext) -> dict[str, str]:
    grant, subject = authority.resolved, authority.subject
    workspaces = ("*" if name == "_subject_workspaces" else name for name in grant.workspace_scope)
    return {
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
    if header_mode in ("strict", "none"):
        fields = [
            (name, value)
            for name, value in fields
            if fold(name) not in _DROPPED_IF_STRICT and not _has_auth_prefix(name)
        ]
    if header_mode == "none":
        return fields
    names = _CALLER_NAMES if header_mode == "passthrough" else _CALLER_NAMES + _AUTH_NAMES
    authority = request.authorization
    subject = authority.subject.principal_id if authority.HasField("resolved") else None
    tenant = "" if header_mode == "passthrough" else tenant
    values = tuple(map(headers.get, names))
    fields += _minted_fields(names, values, tenant, request.app_workspace, subject)
    return fields


@functools.lru_cache(maxsize=_CACHED_CALLERS)
def _minted_fields(
    names: tuple[str, ...],
    values: tuple[str | None, ...],
    tenant: str,
    workspace: str,
    subject: str | None,
) -> tuple[tuple[bytes, bytes], ...]:
    minted = {name: value for name, value in zip(names, values, strict=True) if value is not None}
    if tenant:
        minted[_TENANT] = tenant
    if workspace:
        minted["X-Workspace-ID"] = workspace
    if subject is not None:
        minted["X-Aether-Caller-Subject"] = subject
    return tuple(check_fields((name.encode(), value.encode()) for name, value in minted.items()))
