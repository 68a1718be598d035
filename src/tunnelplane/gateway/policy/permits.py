"""A decision in the caller's favour, and how it is written on what the target receives."""

import math

from msgspec import Struct

from tunnelplane.gateway.policy.actions import Action
from tunnelplane.gateway.policy.grants import Authority
from tunnelplane.gateway.policy.principals import Principal
from tunnelplane.gateway.policy.scopes import Scope
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.topics import Topic


class Permit(Struct, frozen=True):
    """The policy's leave for one action on one instance."""

    caller: Principal
    action: Action
    target: Topic  # one instance
    access_level: int  # for X-Auth-Workspace-Access: the grant's if there is one, else the rule's
    scopes: tuple[Scope, ...]
    authority: Authority | None

    @property
    def expires_at(self) -> float:
        """Unix time, or infinity."""
        return self.authority.expires_at if self.authority else math.inf

    def stamp(self, message: pb.TunnelOpen | pb.ProxyHttpRequest, *, caller_extended: bool) -> None:
        """Replace all that only a gateway may set with what this gateway vouches for."""
        message.target_topic = str(self.target)
        stamp = message.stamp
        stamp.Clear()
        stamp.caller_topic, stamp.caller_extended = str(self.caller.topic), caller_extended
        for scope in self.scopes:
            stamp.scopes.add(patterns=scope.patterns)
        if isinstance(message, pb.ProxyHttpRequest):
            message.ClearField("access_receipt")
        message.ClearField("authorization")
        if authority := self.authority:
            message.authorization.authority_mode = "on_behalf_of"
            message.authorization.grant_id = authority.grant.id
            message.authorization.subject.CopyFrom(authority.subject())
            message.authorization.resolved.CopyFrom(authority.resolved())

    def check_for_base_terminator(self) -> None:
        """Check the scopes here, for a terminator that ignores the stamp. Raises Refused."""
        for scope in self.scopes:
            if not scope.admits_on_any_backend(self.action):
                remedy = (
                    "this terminator cannot check scopes, so add a pattern that starts with *::"
                )
                raise scope.refusal(self.action, remedy)

    def incoming_message(self, message: pb.SendMessage) -> pb.IncomingMessage:
        return pb.IncomingMessage(
            source_topic=str(self.caller.topic),
            payload=message.payload,
            message_type=message.message_type,
            workspace=message.app_workspace or self.target.workspace or self.caller.topic.workspace,
            on_behalf_subject=self.authority.subject() if self.authority else None,
        )
