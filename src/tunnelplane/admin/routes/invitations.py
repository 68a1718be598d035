"""Making, listing and withdrawing invitations."""

import secrets
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Final

import msgspec
from msgspec import Meta

from tunnelplane.admin import invitations, patterns
from tunnelplane.admin.endpoints import ApiRequest, Change, EndpointList, Paging
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.invitations import MAX_WAITING, TOKEN_HOURS, WORKSPACE, Invitation
from tunnelplane.admin.overlay import KEYS
from tunnelplane.admin.replies import InvitationView, Invited, Saved
from tunnelplane.admin.schemas import make_struct, optional
from tunnelplane.admin.store import Rows
from tunnelplane.admin.to_json import to_json_data
from tunnelplane.config.addresses import parse_gateway_addresses
from tunnelplane.config.decode import decode_json_data
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.config.invitation_token import SECRET_BYTES, InvitationToken, hash_secret
from tunnelplane.config.values import Expiry
from tunnelplane.gateway.views import Page
from tunnelplane.net.x509 import public_key_pin
from tunnelplane.wire.closes import PROTOCOL_NAMES
from tunnelplane.wire.globs import topic_matches

MAX_PATTERNS: Final = 32
_MAX_WARNINGS: Final = 10

ENDPOINTS = EndpointList()


def _list_of(item: Any) -> Any:
    """Never empty, since no hints at all would mean every hint."""
    return Annotated[list[item], Meta(min_length=1, max_length=MAX_PATTERNS)]


_NewInvitation = make_struct(
    "NewInvitation",
    [
        ("name", patterns.LiteralName),
        optional("to", _list_of(patterns.TopicPattern)),
        optional("hints", _list_of(patterns.HintPattern)),
        optional("service", patterns.LiteralName),
        optional("expires_at", Annotated[datetime, Meta(tz=True)]),
        optional("gateway", Annotated[str, Meta(max_length=1024)]),
    ],
    request=True,
)


def _view(invitation: Invitation) -> InvitationView:
    return InvitationView(
        invitation.name,
        [invitation.identities],
        [rule["to"] for rule in invitation.rules],
        invitation.expires_at,
        invitation.token_expires_at,
    )


def _waiting(rows: Any) -> dict[str, Invitation]:
    now = datetime.now(UTC)
    return {one.name: one for one in invitations.all_in(rows).values() if one.is_waiting(now)}


@ENDPOINTS.add("GET", "/invitations", "Each invitation that can still be used", query=Paging)
async def list_invitations(request: ApiRequest) -> Page[InvitationView]:
    waiting = _waiting(request.managed.state.snapshot.rows)
    rest = sorted(filter(request.query.after.__lt__, waiting))
    names = rest[: request.query.limit]
    views = [_view(waiting[name]) for name in names]
    return Page(views, names[-1] if names != rest else "", len(waiting))


@ENDPOINTS.add("POST", "/invitations", "Invite a caller or a service", body=_NewInvitation)
async def create_invitation(request: ApiRequest) -> Invited:
    asked, managed, now = to_json_data(request.body), request.managed, datetime.now(UTC)
    invitation = _invitation(asked, now)
    name, secret, ca = invitation.name, secrets.token_bytes(SECRET_BYTES), managed.gateway.ca
    token = _token(asked.get("gateway"), managed.config, secret, public_key_pin(ca) if ca else b"")

    def edit(rows: Rows) -> Change:
        file, waiting = managed.state.files.config, _waiting(rows)
        if name in waiting or any(key.name == name for key in KEYS.in_force(file, rows)):
            cause = f"a key or an invitation has the name {name!r}"
            raise ApiError(
                409, "exists", cause, f"choose another, or `tunnelplane key revoke {name}`"
            )
        if len(waiting) >= MAX_WAITING:
            cause = f"{MAX_WAITING:,} invitations are waiting, which is the limit"
            raise ApiError(409, "full", cause, "revoke some")
        # An older gateway revokes a key without its rules, which this name must not inherit.
        invitations.withdraw_named(name, file, rows)
        invitations.forget_old(rows, now)
        invitations.put(rows, hash_secret(secret), invitation)
        return Change(None, msgspec.to_builtins(_view(invitation)) | {"rules": invitation.rules})

    _, saved = await request.change(edit, "the invitation is saved")
    saved.warnings += _warnings(invitation, managed.config, now)[:_MAX_WARNINGS]
    until = invitation.token_expires_at
    return Invited(**msgspec.structs.asdict(saved), id=name, token=token, token_expires_at=until)


@ENDPOINTS.add("DELETE", "/invitations/{id}", "Revoke an invitation that has not been used")
async def revoke_invitation(request: ApiRequest) -> Saved:
    def edit(rows: Rows) -> Change:
        if (invitation := _waiting(rows).get(request.id)) is None:
            cause = f"no invitation named {request.id!r} is waiting"
            raise ApiError(404, "not_found", cause, "`tunnelplane key ls` lists them")
        invitations.withdraw_named(request.id, request.managed.state.files.config, rows)
        return Change(msgspec.to_builtins(_view(invitation)), None)

    _, saved = await request.change(edit, "the invitation is revoked")
    return saved


def _unusable(cause: str, remedy: str) -> ApiError:
    return ApiError(409, "unusable", cause, remedy)


def _invitation(asked: dict[str, Any], now: datetime) -> Invitation:
    name, service = asked["name"], asked.get("service")
    if bool(service) == bool(asked.get("to")) or (service and asked.get("hints")):
        remedy = "give `to`, with any `hints`, or else `service`"
        raise _unusable("an invitation is for a caller or for a service", remedy)
    identities = f"sv::{service}::*" if service else f"ag::{WORKSPACE}::{name}::*"
    common: dict[str, Any] = {"from": identities}
    if hints := asked.get("hints"):
        common["tunnel_target"] = [
            f"*::{k} {hint}" for hint in hints for k in PROTOCOL_NAMES.values()
        ]
    expires_at, token_expires_at = None, now.replace(microsecond=0) + timedelta(hours=TOKEN_HOURS)
    if "expires_at" in asked:
        common["expires_at"] = asked["expires_at"]
        expires_at = decode_json_data(Expiry, asked["expires_at"], "expires_at")
        if expires_at <= now:
            raise _unusable("that expiry has passed", "give a time in the future")
        token_expires_at = min(token_expires_at, expires_at)
    invitation = Invitation(
        name=name,
        identities=identities,
        rules=[common | {"to": to} for to in dict.fromkeys(asked.get("to", ()))],
        expires_at=expires_at,
        token_expires_at=token_expires_at,
    )
    invitation.acl_rules()  # so that a bad pattern is refused now, and not at the join
    return invitation


def _token(given: str | None, config: GatewayConfig, secret: bytes, pin: bytes) -> str:
    try:
        if gateways := parse_gateway_addresses(given) if given else config.public_address:
            return InvitationToken(gateways, secret, pin).encode()
    except ValueError as error:
        raise _unusable(f"gateway: {error}", "") from None
    remedy = "set public_address in the gateway's file, or give --gateway HOST:PORT"
    raise _unusable("the gateway does not know the address at which clients reach it", remedy)


def _warnings(invitation: Invitation, config: GatewayConfig, now: datetime) -> list[str]:
    """What gives the invited more than the invitation says, or may stop the join."""
    pattern, name = invitation.identities, invitation.name
    start = pattern.removesuffix("*")

    def covers(other: str, expires_at: datetime | None) -> bool:
        overlaps = other.startswith(start) or topic_matches(other, start + "0" * 16)
        return overlaps and (expires_at is None or now < expires_at)

    warnings = []
    if not config.tls.ca_file:
        warnings.append(
            "the gateway's file has no tls.ca_file, so the token works only if clients reach the"
            " gateway by TLS, under a certificate that their systems trust"
        )
    warnings += [
        f"the rule from {rule.from_} to {rule.to} also applies to {name}, since rules add up"
        for rule in config.acl
        if covers(rule.from_, rule.expires_at)
    ]
    if invitation.rules:
        warnings += [
            f"the key {key.name!r} may also connect as {pattern}, and so gets the same rights"
            for key in config.keys
            if any(covers(identities, key.expires_at) for identities in key.identities)
        ]
    return warnings
