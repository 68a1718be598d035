"""Every decision that a gateway file implies. No I/O; `now` is Unix time."""

import math
import time
from bisect import bisect_right
from typing import Final

from tunnelplane.config.access import QUERY_CONNECTIONS, RESOLVE_AUTHORITY
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.gateway.balancing.instances import Instances
from tunnelplane.gateway.policy.acl import SEND_LEVEL, Acl, no_rule
from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.cache import Cache
from tunnelplane.gateway.policy.expiry import ExpiredRules, has_expired, next_expiry
from tunnelplane.gateway.policy.grants import Authority, Grants
from tunnelplane.gateway.policy.permits import Permit
from tunnelplane.gateway.policy.principals import Keyring, Principal, RevokedKeys, identify
from tunnelplane.gateway.policy.refusals import Refused, denied, shown
from tunnelplane.gateway.policy.scopes import Scope
from tunnelplane.gateway.policy.token_rules import TokenRules
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MAX_SEGMENT_BYTES
from tunnelplane.wire.topics import Topic, TopicError, parse_topic

NOT_AUTHORIZED = "not authorized"
# A decision with long texts or many patterns counts as several.
MAX_CACHED_DECISIONS: Final = 16_384
_CHARACTERS_PER_DECISION: Final = 128

_Decision = tuple[int, tuple[Scope, ...], Authority | None]


class Policy:
    """The keys, ACL and grants of one config. With `dev`, only the grants are consulted.

    Keys and rules count as they were when it was made, so make another at `stale_at`.
    """

    def __init__(
        self, config: GatewayConfig, *, dev: bool = False, revoked: RevokedKeys | None = None
    ) -> None:
        now = time.time()
        self.stale_at = next_expiry((*config.keys, *config.acl), now)
        self._dev = dev
        self._keyring = Keyring(config.keys, now, revoked or RevokedKeys())
        self._acl = Acl(rule for rule in config.acl if not has_expired(rule, now))
        self._expired = ExpiredRules(config.acl, now)
        self._grants = Grants(config.grants)
        self._decisions = Cache[_Decision | closes.Close](MAX_CACHED_DECISIONS)
        expiries = {grant.expires_at.timestamp() for grant in config.grants if grant.expires_at}
        self._expiries = [-math.inf, *sorted(expiries), math.inf]
        # The time between two expiries, in which the cached decisions were made.
        self._since = self._until = -math.inf
        self.tokens = TokenRules(config.issuers)

    def token_of(self, init: pb.InitConnection) -> str:
        """The token to verify for `tokens`, in place of `authenticate`. Raises LoginRefused."""
        return "" if self._dev else self._keyring.token_of(init)

    def authenticate(self, init: pb.InitConnection, session_id: str) -> Principal:
        """Raises LoginRefused."""
        if self._dev:
            return identify(init, session_id)
        return self._keyring.authenticate(init, session_id)

    def recheck_session(self, principal: Principal) -> Principal:
        """Who it is now. Raises LoginRefused if its key is gone, or no longer covers it."""
        if self._dev or principal.has_token:
            return principal
        self._keyring.check(principal)
        return self._keyring.updated(principal)

    def narrow(self, caller: Principal, action: Action, instances: Instances) -> Instances:
        """Leave out instances that `permit` is sure to refuse."""
        if self._dev or len(instances) < 2:
            return instances
        return self._acl.narrow(caller.topic, action, instances)

    def check_target(self, caller: Principal, action: Action, now: float) -> Topic:
        """Refuse what no instance could be allowed, so that the refusal does not depend on who
        is connected. Returns the target, perhaps a bare `sv::NAME`. Raises Refused.
        """
        try:
            target = parse_topic(action.target, wildcard=True)
        except TopicError as error:
            raise Refused(closes.error(str(error))) from None
        if len(action.app_workspace) > MAX_SEGMENT_BYTES:
            cause = f"app_workspace is longer than {MAX_SEGMENT_BYTES} characters"
            raise denied(cause, "give the name of a workspace")
        if action.wants_access_check:
            raise denied("this gateway does not make the checked_access check", "leave it out")
        if not target.is_wildcard:
            self.permit(caller, action, target, now)
        elif action.kind == "message":
            remedy = f"name one instance, as {target}::INSTANCE"
            raise Refused(closes.unavailable(f"a message cannot be sent to {target}", remedy))
        elif not (self._dev or self._acl.may_reach_some(caller.topic, target)):
            refusal = no_rule(caller.topic, action.target)
            raise self._expired.explain(refusal, caller.topic, target, action)
        elif action.claim:
            self._grants.verify(caller, action.claim, now)
        return target

    def permit(self, caller: Principal, action: Action, instance: Topic, now: float) -> Permit:
        """Decide for one instance. Raises Refused."""
        if action.kind != "tunnel":  # Paths are long, and seldom repeat.
            return Permit(caller, action, instance, *self._decide(caller, action, instance, now))
        if not self._since <= now < self._until:
            self._decisions.clear()
            after = bisect_right(self._expiries, now)
            self._since, self._until = self._expiries[after - 1 : after + 1]
        texts = str(caller.topic), str(instance), action.target, action.name, action.backend
        # A grant's audience may be one session.
        claim = action.claim and (action.claim, caller.session_id)
        key = caller.key_hash, texts, action.verb, action.resumes, claim
        if (decision := self._decisions.get(key)) is None:
            size = sum(map(len, texts)) + len(str(claim))
            try:
                decision = self._decide(caller, action, instance, now)
                size += sum(len(scope.patterns) for scope in decision[1])
            except Refused as refusal:
                decision = refusal.close
            self._decisions.put(key, decision, 1 + size // _CHARACTERS_PER_DECISION)
        if isinstance(decision, closes.Close):
            raise Refused(decision)
        return Permit(caller, action, instance, *decision)

    def _decide(self, caller: Principal, action: Action, instance: Topic, now: float) -> _Decision:
        level, scope = SEND_LEVEL, None
        if not self._dev:
            try:
                level, scope = self._acl.decide(caller.topic, str(instance), action)
            except Refused as refusal:
                raise self._expired.explain(refusal, caller.topic, instance, action) from None
        scopes = [scope] if scope else []
        authority = None
        if action.claim:
            authority = self._grants.verify(caller, action.claim, now)
            scopes += authority.scopes_for(caller, action, instance)
            level = authority.max_access_level
        if action.app_workspace and not self._dev:
            _check_app_workspace(caller, action.app_workspace, instance, authority)
        return level, tuple(scopes), authority

    def recheck(self, permit: Permit, now: float, backend: str | None = None) -> Permit:
        """Decide again for a live tunnel, after a reload or at its expiry. Raises Refused.

        `backend` is the one that the terminator chose, if it has said. Where only the terminator
        can tell whether a narrower scope still admits a tunnel, the close is a `path_lost`: the
        ends then resume, and the terminator checks the new scopes.
        """
        action = permit.action
        fresh = self.permit(self._keyring.updated(permit.caller), action, permit.target, now)
        for scope in fresh.scopes:
            if scope.still_admits(action, backend or None, permit.scopes):
                continue
            if action.kind == "tunnel":
                cause = f"{scope.owner} has a narrower tunnel_target now"
                raise Refused(closes.path_lost(cause, "open the tunnel again"))
            raise scope.refusal(action)
        return fresh

    def resolve_authority(
        self, caller: Principal, request: pb.ResolveAuthorityRequest, now: float
    ) -> pb.ResolveAuthorityResponse:
        response = pb.ResolveAuthorityResponse(request_id=request.request_id)
        authority = self._grants.get(request.grant_id)
        if not request.grant_id:
            response.error = "grant_id is required"
        elif authority and self._may_resolve(caller, authority):
            try:
                response.authority.CopyFrom(_resolve(authority, caller, request, now))
                response.ok = True
            except Refused as refusal:
                response.error = refusal.close.cause
        else:
            privileged = self._has_capability(caller, RESOLVE_AUTHORITY)
            response.error = "authority grant not found" if privileged else NOT_AUTHORIZED
        return response

    def connection_status(
        self, caller: Principal, request: pb.ConnectionStatusRequest
    ) -> tuple[pb.ConnectionStatusResponse, Topic | None]:
        """The answer. If a topic comes with it, set `connected` to whether that one is."""
        response = pb.ConnectionStatusResponse(request_id=request.request_id)
        if not request.principal.principal_id:
            response.error = "principal is required"
        elif caller.is_named_by(request.principal):
            response.ok = response.connected = True
        elif not self._has_capability(caller, QUERY_CONNECTIONS):
            response.error = NOT_AUTHORIZED
        else:
            try:
                topic = parse_topic(request.principal.principal_id)
            except TopicError as error:
                response.error = str(error)
            else:
                response.ok = True
                return response, topic
        return response, None

    def _may_resolve(self, caller: Principal, authority: Authority) -> bool:
        return (
            authority.delegate.matches(str(caller.topic))
            or authority.names_as_audience(caller.topic, caller.session_id)
            or self._has_capability(caller, RESOLVE_AUTHORITY)
        )

    def _has_capability(self, caller: Principal, capability: str) -> bool:
        return self._dev or self._acl.has_capability(caller.topic, capability)


def _check_app_workspace(
    caller: Principal, workspace: str, target: Topic, authority: Authority | None
) -> None:
    """Backends trust it as X-Workspace-ID. A grant that lists workspaces has checked it."""
    granted = authority and authority.workspace_scope
    if not granted and workspace not in (caller.workspace, target.workspace):
        remedy = f"use {caller.workspace}, or a grant that lists it under `workspace_scope`"
        raise denied(f"{caller.topic} may not act in the workspace {shown(workspace)}", remedy)


def _resolve(
    authority: Authority, caller: Principal, request: pb.ResolveAuthorityRequest, now: float
) -> pb.ResolvedAuthority:
    """What the request leaves out is not compared, but for the actor: that is the caller."""
    authority.check_live(now)
    actor, info = request.actor, authority.info()
    if not actor.principal_id or caller.is_named_by(actor):
        actor_topic = str(caller.topic)
        actor_type = caller.topic.principal_type.lower()
        actor = pb.PrincipalRef(principal_type=actor_type, principal_id=caller.id)
    else:
        actor_topic = actor.principal_id
    if not authority.delegate.matches(actor_topic):
        raise denied("the actor is not the grant's delegate", "")
    if request.subject.principal_id:
        subject = request.subject
        authority.check_subject(subject.principal_type.lower(), subject.principal_id)
    audience = (request.audience_type.lower(), request.audience_id)
    if any(audience) and audience != (info.audience_type, info.audience_id):
        raise denied("the grant is for another audience", "")
    return pb.ResolvedAuthority(actor=actor, subject=authority.subject(), grant=info)
