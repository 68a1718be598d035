"""Invitations as rows of the store: making, redeeming and withdrawing one. No I/O."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any, Final

import msgspec
from msgspec.structs import replace

from tunnelplane.admin.overlay import ACL, KEYS
from tunnelplane.admin.revocations import revoked_keys, withdraw
from tunnelplane.admin.store import Rows, StoreError
from tunnelplane.admin.to_json import to_json
from tunnelplane.config.access import AclRule, Key
from tunnelplane.config.decode import decode_json_data
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.wire.logins import JoinRefused

# Not `default`, since `init` lets that workspace reach everything.
WORKSPACE: Final = "invited"
TOKEN_HOURS: Final = 24
# How long a spent token is still told what became of it.
KEPT_DAYS: Final = 30
MAX_WAITING: Final = 1000

_KIND: Final = "invitation"
_ASK_AGAIN: Final = "ask the gateway's operator for a new one"

_Rows = Mapping[tuple[str, str], str]


class Invitation(msgspec.Struct, frozen=True, kw_only=True):
    """One invitation's row, which is stored under the hash of its secret."""

    name: str
    # The one pattern that the key may claim.
    identities: str
    # As the API takes them.
    rules: list[dict[str, Any]]
    # Of the key and the rules.
    expires_at: datetime | None
    token_expires_at: datetime
    # Set by the join.
    key_sha256: str = ""
    made_rules: list[str] = []
    withdrawn: bool = False

    def is_waiting(self, now: datetime) -> bool:
        return not self.key_sha256 and not self.withdrawn and now < self.token_expires_at

    def acl_rules(self) -> list[AclRule]:
        """Raises ConfigError."""
        return [decode_json_data(AclRule, rule, "to") for rule in self.rules]


def all_in(rows: _Rows) -> dict[str, Invitation]:
    """By the hash of the secret. Raises StoreError."""
    return {name: _decode(text) for (kind, name), text in rows.items() if kind == _KIND}


def find(rows: _Rows, digest: str) -> Invitation | None:
    text = rows.get((_KIND, digest))
    return None if text is None else _decode(text)


def put(rows: Rows, digest: str, invitation: Invitation) -> None:
    rows[_KIND, digest] = msgspec.json.encode(invitation).decode()


def forget_old(rows: Rows, now: datetime) -> None:
    """One whose rules are in force stays, so that they can be revoked with its key."""
    for digest, invitation in all_in(rows).items():
        if not invitation.made_rules and now - invitation.token_expires_at > timedelta(KEPT_DAYS):
            del rows[_KIND, digest]


def withdraw_named(name: str, file: GatewayConfig, rows: Rows) -> list[str]:
    """End the invitations with this name, and the rules that they made. Gives the rules' ids."""
    ids = set()
    for digest, invitation in all_in(rows).items():
        if invitation.name == name and not invitation.withdrawn:
            ids.update(invitation.made_rules)
            put(rows, digest, replace(invitation, withdrawn=True, made_rules=[]))
    rules = [rule for rule in ACL.stored(rows) if ACL.id_of(rule) in ids] if ids else []
    withdraw(ACL, rules, file, rows)
    return sorted(map(ACL.id_of, rules))


def check(invitation: Invitation | None, key_sha256: str, now: datetime) -> Invitation:
    """All that needs only the invitation's own row. Raises JoinRefused."""
    if invitation is None:
        cause = (
            f"the invitation is not known: it is another gateway's, or over {KEPT_DAYS} days old"
        )
        raise JoinRefused(cause, _ASK_AGAIN)
    name = invitation.name
    if invitation.key_sha256 not in ("", key_sha256):
        remedy = f"{_ASK_AGAIN}; if it was not you, have the key {name!r} revoked"
        raise JoinRefused("the invitation has already been used", remedy, name)
    if invitation.withdrawn:
        raise JoinRefused("the invitation has been revoked", _ASK_AGAIN, name)
    if not invitation.key_sha256 and now >= invitation.token_expires_at:
        cause = f"the invitation has expired, at {invitation.token_expires_at:%Y-%m-%d %H:%M} UTC"
        raise JoinRefused(cause, _ASK_AGAIN, name)
    return invitation


def redeem(
    digest: str, key_sha256: str, now: datetime, file: GatewayConfig, rows: Rows
) -> Invitation:
    """Add the key and its rules. Gives the invitation as it was. Raises JoinRefused."""
    invitation = check(find(rows, digest), key_sha256, now)
    if invitation.key_sha256:  # the same client again, whose answer was lost
        return invitation
    name, keys = invitation.name, KEYS.in_force(file, rows)
    known = {key.sha256 for key in (*keys, *file.keys)} | revoked_keys(file, rows).keys()
    if key_sha256 in known:
        raise used_key(name)
    if any(key.name == name for key in keys):
        raise JoinRefused(f"another key now has the name {name!r}", _ASK_AGAIN, name)
    present = set(map(ACL.id_of, ACL.in_force(file, rows)))
    rules = {id: rule for rule in invitation.acl_rules() if (id := ACL.id_of(rule)) not in present}
    if len(KEYS.stored(rows)) >= KEYS.most or len(ACL.stored(rows)) + len(rules) > ACL.most:
        cause = "the gateway's store holds its limit of keys or rules"
        raise JoinRefused(cause, "ask its operator to revoke some, and try again", name)
    key = Key(
        name=name,
        sha256=key_sha256,
        identities=(invitation.identities,),
        workspace=WORKSPACE,
        expires_at=invitation.expires_at,
    )
    rows[KEYS.stored_row_of(key)] = to_json(key)
    rows.update({ACL.stored_row_of(rule): to_json(rule) for rule in rules.values()})
    put(rows, digest, replace(invitation, key_sha256=key_sha256, made_rules=list(rules)))
    return invitation


def used_key(name: str) -> JoinRefused:
    return JoinRefused("this key is known here, or has been revoked", "make a new key", name)


def _decode(text: str) -> Invitation:
    try:
        return msgspec.json.decode(text, type=Invitation)
    except msgspec.DecodeError as error:
        remedy = "upgrade this gateway if a newer one wrote it, or restore the store from a backup"
        raise StoreError(f"the store has a bad invitation ({error})", remedy) from None
