"""Asking a policy as a gateway does."""

from tunnelplane.gateway.policy import Action, Principal, Refused
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.topics import parse_topic

APP = "ag::prod::app::1"
PG = "sv::pg::1"
NOW = 1_800_000_000  # January 2027


def principal(text=APP):
    topic = parse_topic(text)
    return Principal(topic, "session-1", topic.workspace or "default", "any")


def on_behalf(grant="g1", subject="user:u42", mode="on_behalf_of"):
    kind, _, name = subject.partition(":")
    reference = pb.PrincipalRef(principal_type=kind, principal_id=name)
    return pb.AuthorizationContext(authority_mode=mode, grant_id=grant, subject=reference)


def tunnel(hint="", target=PG, **fields):
    return Action.of_open(
        pb.TunnelOpen(tunnel_id="t1", target_topic=target, remote_hint=hint, **fields)
    )


def request(path="/", method="GET", target=PG, **fields):
    return Action.of_request(
        pb.ProxyHttpRequest(
            request_id="r1", target_topic=target, method=method, path=path, **fields
        )
    )


def message(target=PG, **fields):
    return Action.of_message(pb.SendMessage(target_topic=target, **fields))


def permit(policy, action, caller=APP, now=NOW):
    target = policy.check_target(principal(caller), action, now)
    return policy.permit(principal(caller), action, target, now)


def verdict(policy, action, caller=APP, now=NOW):
    """`allowed`, or the refusal's cause."""
    try:
        permit(policy, action, caller, now)
    except Refused as refusal:
        assert refusal.close.remedy
        return refusal.close.text
    return "allowed"
