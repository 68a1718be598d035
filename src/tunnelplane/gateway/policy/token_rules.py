"""The identities that a token's claims earn."""

import json
import secrets
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime

from tunnelplane.config.issuers import (
    ANY_INSTANCE,
    RESERVED_WORKSPACES,
    IdentityTemplate,
    Issuer,
    has_wildcard,
)
from tunnelplane.config.keys import hash_key
from tunnelplane.gateway.policy.claims import Claims
from tunnelplane.gateway.policy.expiry import shown_time
from tunnelplane.gateway.policy.principals import Principal, identify
from tunnelplane.gateway.policy.refusals import LoginRefused, shown
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.logins import TOKEN_EXPIRED
from tunnelplane.wire.topics import Topic, TopicError, check_segment

_MAX_NAME_CHARS = 256
_ASK = "ask the gateway's operator for a rule under `issuers`"


class TokenRules:
    """The rules of one config's issuers."""

    def __init__(self, issuers: Iterable[Issuer]) -> None:
        self._issuers = {
            (each.issuer, each.audience): (each, [(r.conditions(), r.identity) for r in each.rules])
            for each in issuers
        }

    def authenticate(
        self, claims: Claims, init: pb.InitConnection, session_id: str, now: float
    ) -> Principal:
        """Raises LoginRefused."""
        name, holder = self._holder(claims)
        principal = replace(identify(init, session_id), key_name=name, key_hash=holder)
        if init.WhichOneof("client_type") is None:
            topic = _assigned(self._earned(claims, name), name)
            principal = replace(principal, topic=topic, workspace=topic.workspace)
        self.check(principal, claims, now)
        return replace(principal, has_token=True)

    def check(self, principal: Principal, claims: Claims, now: float) -> None:
        """Raises LoginRefused unless these claims let the principal be who it is."""
        name, holder = self._holder(claims, principal.key_name)
        if claims.expires_at <= now:
            moment = datetime.fromtimestamp(max(claims.expires_at, 0), UTC)
            cause = f"{TOKEN_EXPIRED}, at {shown_time(moment)}"
            remedy = "put a new one in its file, or run `tunnelplane login`"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, remedy, name)
        if holder != principal.key_hash:
            raise _another_holder(name, principal)
        topic, earned = principal.topic, self._earned(claims, name)
        if topic not in earned and _with_instance(topic, ANY_INSTANCE) not in earned:
            cause = f"the token of {name} may not connect as {topic}"
            remedy = f"connect as {' or '.join(map(str, earned[:3]))}"
            raise LoginRefused(Code.PERMISSION_DENIED, cause, remedy, name)

    def check_renewal(self, principal: Principal, old: Claims, new: Claims, now: float) -> None:
        """As `check`. Several names may share a `sub`, and the audit log shows the first one."""
        self.check(principal, new, now)
        if (name := self._holder(new)[0]) != self._holder(old)[0]:
            raise _another_holder(name, principal)

    def _holder(self, claims: Claims, known_as: str = "") -> tuple[str, str]:
        """What stand in for a key's name and hash. Both outlast a renewal."""
        if (claims.issuer, claims.audience) not in self._issuers:
            cause = "the token's issuer or audience is no longer listed"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, _ASK, known_as)
        issuer, _ = self._issuers[claims.issuer, claims.audience]
        name = claims.text(issuer.name_claim) or ""
        if not (0 < len(name) <= _MAX_NAME_CHARS and name.isprintable()):
            cause = f"the token has no verified {issuer.name_claim!r} that can name its holder"
            remedy = "have the issuer add that claim, or change `name_claim`"
            raise LoginRefused(Code.UNAUTHENTICATED, cause, remedy, known_as)
        holder = hash_key(json.dumps([claims.issuer, claims.text("sub") or name]))
        return f"{issuer.name}:{name}", holder

    def _earned(self, claims: Claims, name: str) -> list[Topic]:
        """In the order of the rules, and at least one. An instance may be `ANY_INSTANCE`."""
        earned, cause = [], f"no rule matches the token of {name}"
        for conditions, template in self._issuers[claims.issuer, claims.audience][1]:
            if all(allowed & claims.values(claim) for claim, allowed in conditions.items()):
                try:
                    earned.append(_fill(template, claims))
                except TopicError as error:
                    cause = f"the token of {name} makes no identity: {error}"
        if not earned:
            raise LoginRefused(Code.PERMISSION_DENIED, cause, _ASK, name)
        return earned


def _another_holder(name: str, principal: Principal) -> LoginRefused:
    cause = f"the token is for {name}, and the session for {principal.key_name}"
    return LoginRefused(Code.PERMISSION_DENIED, cause, "start the client again", name)


def _fill(template: IdentityTemplate, claims: Claims) -> Topic:
    segments = []
    for before, claim, after in template.segments:
        if not claim:
            segments.append(before)
        elif (value := claims.text(claim)) is None:
            raise TopicError(f"its claim {claim!r} is missing, or is not one value")
        elif has_wildcard(value):
            raise TopicError(f"its claim {claim!r} is {shown(value)}, which holds a wildcard")
        else:
            segments.append(check_segment(before + check_segment(value) + after))
    topic = Topic(template.prefix, tuple(segments))
    if topic.workspace in RESERVED_WORKSPACES:
        raise TopicError(f"a token may not be in the workspace {topic.workspace!r}")
    return topic


def _with_instance(topic: Topic, instance: str) -> Topic:
    return Topic(topic.prefix, (*topic.segments[:-1], instance))


def _assigned(earned: list[Topic], name: str) -> Topic:
    topic = next((each for each in earned if each.prefix == "ag"), None)
    if topic is None:
        cause = f"the token of {name} is for a service, and not for a caller"
        raise LoginRefused(Code.PERMISSION_DENIED, cause, f"connect as {earned[0]}", name)
    is_open = topic.segments[-1] == ANY_INSTANCE
    return _with_instance(topic, secrets.token_hex(8)) if is_open else topic
