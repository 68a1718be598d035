"""Grants: leave for a delegate to act for a subject, narrowed by every grant above."""

import math
from collections.abc import Iterable, Mapping

from tunnelplane.config.access import Grant
from tunnelplane.gateway.policy.acl import SEND_LEVEL
from tunnelplane.gateway.policy.actions import Action, Claim
from tunnelplane.gateway.policy.patterns import TopicPattern
from tunnelplane.gateway.policy.principals import Principal
from tunnelplane.gateway.policy.refusals import Refused, denied, shown
from tunnelplane.gateway.policy.scopes import Scope, patterns_for
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.globs import matches, topic_matches
from tunnelplane.wire.topics import Topic

_ANY_WORKSPACE = "_subject_workspaces"  # Aether's spelling of `*`


class Authority:
    """A grant with its ancestors. `chain` starts at the grant and ends at the root."""

    def __init__(self, chain: tuple[Grant, ...]) -> None:
        self.chain = chain
        self.grant = chain[0]
        self.root = chain[-1]
        self.delegate = TopicPattern(self.grant.delegate)
        self.max_access_level = min(grant.max_access_level for grant in chain)
        expiries = (grant.expires_at.timestamp() for grant in chain if grant.expires_at)
        self.expires_at = min(expiries, default=math.inf)
        listed = dict.fromkeys(name for grant in chain for name in grant.workspace_scope)
        self.workspace_scope = tuple(filter(self._covers, listed))
        self._covers_nothing = bool(listed) and not self.workspace_scope

    def check_live(self, now: float) -> None:
        if now >= self.expires_at:
            remedy = "use another grant, or move `expires_at` in this one and in its parents"
            raise self._refusal("has expired", remedy)

    def check_subject(self, subject_type: str, subject_id: str) -> None:
        if (subject_type, subject_id) != (self.grant.subject.type, self.grant.subject.id):
            raise self._refusal("is for another subject", "name the grant's subject, as TYPE:ID")

    def names_as_audience(self, topic: Topic, session_id: str = "") -> bool:
        audience = self.grant.audience
        if audience is None:
            return False
        if audience.type == "session":
            return audience.id == session_id
        if audience.type != topic.principal_type.lower():
            return False
        short_name = topic.segments[-1] if audience.type == "task" else f"sv::{topic.segments[0]}"
        return topic_matches(audience.id, str(topic)) or (
            audience.type != "agent" and audience.id == short_name
        )

    def scopes_for(self, caller: Principal, action: Action, target: Topic) -> list[Scope]:
        """The scopes that the chain sets, unless it rules the action out. Raises Refused."""
        if self.grant.audience and not (
            self.names_as_audience(caller.topic, caller.session_id)
            or self.names_as_audience(target)
        ):
            remedy = "its `audience` must be the caller, the caller's session or the target"
            raise self._refusal("is for another audience", remedy)
        if self.max_access_level < SEND_LEVEL:
            remedy = "set `max_access_level` to write, in its parents too"
            raise self._refusal("gives less than write access", remedy)
        workspaces = {target.workspace, action.app_workspace} - {""} or {caller.topic.workspace}
        for workspace in workspaces:
            if self._covers_nothing or (workspace and not self._covers(workspace)):
                remedy = "add it to `workspace_scope`, in the grant's parents too"
                raise self._refusal(f"does not cover the workspace {shown(workspace)}", remedy)
        scopes = []
        for grant in self.chain:
            patterns = patterns_for(action.kind, grant.resource_scope)
            if patterns is not None:
                scopes.append(scope := Scope(patterns, f"the grant {grant.id!r}"))
                if not scope.may_admit(action):
                    raise scope.refusal(action)
        return scopes

    def resolved(self) -> pb.ResolvedAuthorityInfo:
        root, audience = self.root.subject, self.grant.audience
        return pb.ResolvedAuthorityInfo(
            root_subject=pb.PrincipalRef(principal_type=root.type, principal_id=root.id),
            audience_type=audience.type if audience else "",
            audience_id=audience.id if audience else "",
            max_access_level=self.max_access_level,
            workspace_scope=self.workspace_scope,
            expires_at_ms=0 if self.expires_at == math.inf else int(self.expires_at * 1000),
        )

    def subject(self) -> pb.PrincipalRef:
        subject = self.grant.subject
        return pb.PrincipalRef(principal_type=subject.type, principal_id=subject.id)

    def info(self) -> pb.AuthorityGrantInfo:
        resolved = self.resolved()
        return pb.AuthorityGrantInfo(
            grant_id=self.grant.id,
            subject_type=self.grant.subject.type,
            subject_id=self.grant.subject.id,
            root_subject_type=self.root.subject.type,
            root_subject_id=self.root.subject.id,
            audience_type=resolved.audience_type,
            audience_id=resolved.audience_id,
            max_access_level=self.max_access_level,
            workspace_scope=self.workspace_scope,
            expires_at=resolved.expires_at_ms // 1000,
        )

    def _covers(self, workspace: str) -> bool:
        return all(
            any(
                name == _ANY_WORKSPACE or matches(name, workspace) for name in grant.workspace_scope
            )
            for grant in self.chain
            if grant.workspace_scope
        )

    def _refusal(self, fault: str, remedy: str) -> Refused:
        return denied(f"the grant {self.grant.id!r} {fault}", remedy)


class Grants:
    """The grants of one config whose chains are whole."""

    def __init__(self, grants: Iterable[Grant]) -> None:
        by_id = {grant.id: grant for grant in grants}
        chains = (_chain(grant, by_id) for grant in by_id.values())
        self._authorities = {chain[0].id: Authority(chain) for chain in chains if chain}

    def get(self, grant_id: str) -> Authority | None:
        return self._authorities.get(grant_id)

    def verify(self, caller: Principal, claim: Claim, now: float) -> Authority:
        """The live grant that lets `caller` make this claim. Raises Refused."""
        if claim.mode != "on_behalf_of" or not (claim.grant_id and claim.subject_id):
            remedy = "send authority_mode on_behalf_of with a grant and a subject, or none of them"
            raise denied("the authorization is incomplete, or its mode is not known", remedy)
        authority = self.get(claim.grant_id)
        # One answer for both, so that nobody can find out which grants others hold.
        if authority is None or not authority.delegate.matches(str(caller.topic)):
            cause = f"there is no grant {shown(claim.grant_id)} with the delegate {caller.topic}"
            raise denied(cause, "check the id, and connect as the grant's `delegate` (--identity)")
        authority.check_subject(claim.subject_type, claim.subject_id)
        authority.check_live(now)
        return authority


def _chain(grant: Grant, by_id: Mapping[str, Grant]) -> tuple[Grant, ...]:
    """Empty unless it ends at a root: a grant falls with any grant above it."""
    chain = [grant]
    while chain[-1].parent:
        parent = by_id.get(chain[-1].parent)
        if parent is None or parent in chain:
            return ()
        chain.append(parent)
    return tuple(chain)
