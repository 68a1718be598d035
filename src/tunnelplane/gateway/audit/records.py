"""The audit log's format. Within a version, fields are only ever added."""

import json
import time
from functools import lru_cache

import msgspec

from tunnelplane.config.keys import hide_keys
from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.grants import Authority
from tunnelplane.gateway.policy.principals import Principal
from tunnelplane.logs import MAX_VALUE_CHARACTERS, clipped

VERSION = 1

Fields = dict[str, object]

_encode_quickly = msgspec.json.Encoder().encode
_encode_as_ascii = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


@lru_cache(maxsize=16)
def _second(unix: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(unix))


def timestamp(unix: float) -> str:
    seconds, microseconds = divmod(round(unix * 1e6), 1_000_000)
    return f"{_second(seconds)}.{microseconds // 1000:03}Z"


def _encode(record: Fields) -> str:
    try:
        text = _encode_quickly(record).decode("ascii")
    except (UnicodeError, TypeError):
        return _encode_as_ascii(record)
    return _encode_as_ascii(record) if "\x7f" in text else text


def shown(text: str) -> str:
    """A client's text, cut so that its escapes cannot make a record large."""
    if text.isascii() and text.isprintable():
        return clipped(text)
    kept = text[:MAX_VALUE_CHARACTERS]
    while len(_encode_as_ascii(kept)) > MAX_VALUE_CHARACTERS:
        kept = kept[: len(kept) * 3 // 4]
    return text if kept == text else f"{kept}...({len(text) - len(kept)} more)"


def _without_keys(value: object) -> object:
    if isinstance(value, dict):
        return {_without_keys(name): _without_keys(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [_without_keys(inner) for inner in value]
    return hide_keys(value) if isinstance(value, str) else value


def line(now: float, gateway_id: str, operation: str, error: str | None, fields: Fields) -> bytes:
    """One line of ASCII, whatever text the fields hold."""
    record = {
        "version": VERSION,
        "timestamp": timestamp(now),
        "operation": operation,
        "success": error is None,
        "error_message": shown(error) if error else "",
        "gateway_id": gateway_id,
        **fields,
    }
    text = _encode(record)
    if hide_keys(text) != text:
        # In the encoded line, an escape could pass for the start of a key.
        text = _encode_as_ascii(_without_keys(json.loads(text)))
    return text.encode() + b"\n"


def action_record(
    caller: Principal, action: Action, target: str, authority: Authority | None, more: Fields
) -> Fields:
    target = shown(target)
    return {
        "event_type": "message",
        "session_id": caller.session_id,
        "workspace": caller.workspace,
        "key": caller.key_name,
        "actor_type": caller.topic.principal_type.lower(),
        "actor_id": caller.id,
        **_authority_fields(action, authority),
        "resource_type": "topic",
        "resource_id": target,
        "metadata": {
            "from": str(caller.topic),
            "to": target,
            **_action_fields(action),
            **more,
        },
    }


def _authority_fields(action: Action, authority: Authority | None) -> Fields:
    """Without an `authority`, the grant and the subject are only what the caller claimed."""
    if action.claim is None:
        return {"authority_mode": "direct"}
    fields: Fields = {
        "authority_mode": "on_behalf_of",
        "subject_type": shown(action.claim.subject_type),
        "subject_id": shown(action.claim.subject_id),
        "grant_id": shown(action.claim.grant_id),
    }
    if authority:
        fields["root_subject_type"] = authority.root.subject.type
        fields["root_subject_id"] = authority.root.subject.id
        fields["parent_grant_id"] = authority.grant.parent
        fields["root_grant_id"] = authority.root.id
    return fields


def _action_fields(action: Action) -> Fields:
    if action.kind == "message":
        return {}
    id, verb, name, backend = map(shown, (action.id, action.verb, action.name, action.backend))
    if action.kind == "tunnel":
        fields: Fields = {
            "tunnel_id": id,
            "protocol": verb,
            "remote_hint": name,
            "backend": backend,
        }
        return fields | {"echo": True} if action.echo else fields
    return {"request_id": id, "method": verb, "path": name, "backend": backend}
